# What every command takes.
overwrite: false  # replace results that are already at `output`
progress: true
device: auto  # cpu, cuda, cuda:1, mps; auto is CUDA where there is one
imports: []  # modules that define your own solvers, networks and proposers
shard: 0  # this job's part of the slices, out of `shards`
shards: 1

hydra:
  # deviopt writes its own outputs, and only once it knows that it may.
  run: {dir: .}
  output_subdir: null
  sweep: {dir: "${output}"}
  job: {name: "${command}"}
  job_logging:
    root: {level: WARNING, handlers: [console]}
    handlers: {file: {delay: true}}
  help:
    template: |-
      usage: deviopt ${command} [key=value ...] [-m]

      Groups, chosen with group=option:

      $APP_CONFIG_GROUPS
      Settings, changed with key=value:

      $CONFIG

# A W&B sweep. From the root of the checkout:
#
#     wandb sweep examples/sweep.yaml
#     wandb agent SWEEP_ID
#
# A parameter's name is a key of the settings file, with dots for tables.

project: dcc
program: dcc
command: ["${env}", "${program}", train, examples/fleet.toml, "${args}"]
method: bayes
run_cap: 30
metric:
  name: cost
  goal: minimize
parameters:
  gradient:
    values: [spsa, multiplier]
  slots:
    values: [1, 4, 12]
  learner.exploration:
    min: 0.02
    max: 0.4
  steps:
    value: 400000

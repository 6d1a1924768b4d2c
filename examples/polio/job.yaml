# Maximum likelihood for all eight parameters. By quadrature the log-likelihood peaks near -248.26.
task: fit
model: model.txt
data: data.csv
seed: 1

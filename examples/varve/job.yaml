# The posterior of phi and tau. By quadrature it is phi 0.950 ± 0.017 and tau 46.2 ± 12.1.
task: sample
model: model.txt
data: data.csv
time: year
method:
  name: pgas
  particles: 20
  chains: 4
  warmup: 1000
  draws: 15000
seed: 1

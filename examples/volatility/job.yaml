# Stochastic volatility: its level, its persistence and its own volatility.
task: sample
model: model.txt
data: data.csv
time: day
seed: 1

# An SIR outbreak from weekly incidence, with a four-week forecast.
task: sample
model: model.txt
data: data.csv
time: week
horizon: 4
seed: 1

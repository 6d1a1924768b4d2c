# A population with delayed density dependence.
task: smooth
model: model.txt
data: data.csv
seed: 1

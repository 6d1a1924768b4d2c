# A censored sensor, and what lay beyond its range.
task: sample
model: model.txt
data: data.csv
time: hour
seed: 1

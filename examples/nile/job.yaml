# The Nile's flow as a local level, with a ten-year forecast.
task: sample
model: model.txt
data: data.csv
time: year
horizon: 10
seed: 1

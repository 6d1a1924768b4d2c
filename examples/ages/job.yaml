# The hidden infections in each age group, from weekly cases, with a four-week forecast.
task: filter
model: model.txt
data: data.csv
time: week
parameters: {beta: 0.04, reported: 0.2}
horizon: 4
seed: 1

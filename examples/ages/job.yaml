# Transmission and reporting, from weekly cases in each age group.
task: sample
model: model.txt
data: data.csv
time: week
constants:
  contacts: [[7, 1, 4, 0.6], [1.5, 9, 5, 0.5], [1.44, 1.2, 7, 1], [0.54, 0.3, 2.5, 3]]
method: {target_ess: 400}
seed: 1

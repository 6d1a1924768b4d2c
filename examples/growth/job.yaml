# The nonlinear growth benchmark, smoothed.
task: smooth
model: model.txt
data: data.csv
seed: 1

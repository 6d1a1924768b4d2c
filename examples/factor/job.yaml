# One common cycle behind four series, by maximum likelihood.
task: fit
model: model.txt
data: data.csv
time: quarter
seed: 1

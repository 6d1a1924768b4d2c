# A diffusion observed at uneven times.
task: smooth
model: model.txt
data: data.csv
time: when
seed: 1

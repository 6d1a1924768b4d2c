# Six states tracked from bearing, elevation and range.
task: smooth
model: model.txt
data: data.csv
time: second
parameters: {q: 1}
seed: 1

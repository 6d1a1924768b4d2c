# A switching model: when was it calm, and when rough?
task: smooth
model: model.txt
data: data.csv
seed: 1

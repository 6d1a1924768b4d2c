# 634 years of glacial varves: the posterior of a hidden AR(1) level.
task: sample
model: model.txt
data: data.csv
time: year
seed: 1

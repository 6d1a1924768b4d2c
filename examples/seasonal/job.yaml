# Carbon dioxide at Mauna Loa as a trend and a season, with a two-year forecast.
task: fit
model: model.txt
data: data.csv
time: month
horizon: 24
seed: 1

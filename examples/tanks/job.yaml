# Two tanks driven by a pump, and a forecast with the pump switched off.
task: sample
model: model.txt
data: data.csv
horizon: 5
future: {pump: [0, 0, 0, 0, 0]}
seed: 1

filter: ukf
check: false
model:
  source: decay.py:decay
  states: {a: {law: Normal, loc: 1.0, scale: 1.0}}
  parameters: {k: {law: Normal, loc: 0.5, scale: 0.75}}
observations:
  file: table.csv
  sensors: {a: {measures: a, noise: 0.4}}

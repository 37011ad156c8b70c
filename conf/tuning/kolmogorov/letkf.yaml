# @package filter
# By the nearest number of members. Tuned at model.size=32 on seed 101, by benchmarks/learned.py tuning.
radius: "${nearest:${filter.members},{10:0.55,40:0.9,100:1.3}}"
inflation: "${nearest:${filter.members},{10:1.06,40:1.035,100:1.02}}"

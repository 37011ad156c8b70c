# @package filter
# By the nearest number of members. Tuned at model.size=32 on seed 101. Rotation, relaxation and a hybrid did worse.
radius: "${nearest:${filter.members},{10:0.5,40:1.0,100:2.2}}"
inflation: "${nearest:${filter.members},{10:1.05,40:adaptive,100:adaptive}}"

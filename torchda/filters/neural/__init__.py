"""The filters that fit a map at each update. Only `fitting` imports Lightning."""

class Raster:
    pass

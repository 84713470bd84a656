"""
Where is the Pacific warm, in El Niño and in La Niña?
=====================================================

Each winter's warm anomaly is a measure on the sea. A masked `Globe` moves it along great circles and around the land,
and `density=True` says that the values are per area.

The winter sea surface temperatures of 1963 to 2012 are NOAA's, and come with eofs.
"""

import numpy as np
import xarray as xr
from eofs.examples import example_data_path

import dot

anomaly = xr.open_dataset(example_data_path("sst_ndjfm_anom.nc")).sst
index = anomaly.sel(latitude=slice(-5, 5), longitude=slice(190, 240)).mean(["latitude", "longitude"]).values
kind = np.select([index > 0.8, index < -0.8], ["El Niño", "La Niña"], "neither")
warm = anomaly.clip(min=0).values[kind != "neither"]

sea = dot.Globe(anomaly.latitude, anomaly.longitude, mask=np.isfinite(warm[0]))
typical = dot.barycenter(warm, sea, groups=kind[kind != "neither"], density=True)
print(f"The warm water moves by {dot.transport(*typical.barycenter, sea, density=True).distance:,.0f} km.")
typical.plot()

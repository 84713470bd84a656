"""
How good is an ensemble forecast?
=================================

An ordinary mean of forecasts smears out a pattern that the members put in different places. The Wasserstein mean moves
it to the place between them. Here the forecast for a winter is an analogue ensemble: the eight earlier winters whose
El Niño index was nearest to it. `signed` moves the warm and the cold anomalies each by themselves, and `rescale` keeps
the result in kelvin. The land is found from the missing values. By default the mean is blurred by one cell, which
shows on this coarse grid.

The winter sea surface temperatures of 1963 to 2012 are NOAA's, and come with eofs.
"""

import tempfile

import matplotlib.pyplot as plt
import xarray as xr
from eofs.examples import example_data_path

import dot

sst = xr.open_dataset(example_data_path("sst_ndjfm_anom.nc")).sst.assign_attrs(units="K", long_name="anomaly")
index = sst.sel(latitude=slice(-5, 5), longitude=slice(190, 240)).mean(["latitude", "longitude"])
observed = sst.sel(time=sst.time.dt.year.isin([2010, 2011]))
earlier = sst.sel(time=slice(None, "2009")).drop_vars("time").rename(time="member")
mismatch = abs(index[: earlier.sizes["member"]].values - index.sel(time=observed.time).values[:, None])
forecast = earlier.isel(member=xr.DataArray(mismatch.argsort()[:, :8], {"time": observed.time}, ("time", "member")))

mean = dot.barycenter(forecast, dim="member", signed=True, rescale=True)
errors = dot.paired(forecast, observed, signed=True)
with tempfile.TemporaryDirectory() as folder:
    mean.export(f"{folder}/mean.nc")
    wasserstein = xr.load_dataset(f"{folder}/mean.nc").barycenter

# %%
# The two means beside the observations. The result is a dataset, so xarray can draw it too.
fields = {"Wasserstein mean": wasserstein, "ordinary mean": forecast.mean("member"), "observed": observed}
figure, panels = plt.subplots(2, 3, figsize=(11, 4.6), sharex=True, sharey=True, layout="constrained")
for row, year in enumerate(observed.time.dt.year.values):
    for axes, (name, field) in zip(panels[row], fields.items(), strict=True):
        drawn = field[row].plot(ax=axes, vmin=-2, vmax=2, cmap="RdBu_r", add_colorbar=False, add_labels=False)
        axes.set(title=f"{name}, {year}", facecolor="0.72")
figure.colorbar(drawn, ax=panels, label="anomaly (K)")

# %%
# How far, in kilometres, each member's anomalies must move to match the observations.
print(errors.to_xarray().distance.round().to_pandas().to_string())

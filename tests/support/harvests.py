"""A made-up harvest of six days, and the files of loggers and weather services that might hold it."""

import json
from datetime import datetime, timedelta

import numpy as np

_DAYLIGHT = np.maximum(7 - np.abs(np.arange(144) % 24 - 12), 0)
SUN = tuple((_DAYLIGHT * np.random.default_rng(0).integers(40, 140, 144)).tolist())
MAY, LEAP_DAY, NEW_YEAR = datetime(2023, 5, 28), datetime(2020, 2, 26), datetime(2023, 12, 29)


def lines(header, row, start=MAY, step=3600, values=SUN, years=None):
    """`row` is a function of a time and a value. `years` gives each month a year of its own."""
    times = (start + timedelta(seconds=step * index) for index in range(len(values)))
    times = (time.replace(year=years[time.month]) if years else time for time in times)
    return "\n".join([*([header] if header else []), *map(row, times, values)]) + "\n"


def tmy3(**when):
    header = '999999,"MADE UP",XX,0,45,0,10\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),DNI (W/m^2)'
    return lines(header, lambda t, v: f"{t:%m/%d/%Y},{t.hour + 1:02}:00,0,{v},{2 * v}", **when)


def epw(minute=lambda t: 60, **when):
    header = f"LOCATION,Made up,,,,0,45,0,0,10\nDATA PERIODS,1,{3600 // when.get('step', 3600)},Data,Monday,1/1,12/31"
    row = "{0.year},{0.month},{0.day},{1},{2},?,5,1,80,95000,0,0,300,{3},{4}" + ",0" * 20
    return lines(header, lambda t, v: row.format(t, t.hour + 1, minute(t), v, 2 * v), **when)


def tmy2(**when):
    rest = "?0" + "0000?0" * 5 + "07A703A70200A70150A7073A71017A7158A7067A70161A777777A70999999999013F8062F8000A788E7"
    header = " 99999 MADE UP CITY           XX  -5 N 25 48 W  80 16     2"
    return lines(header, lambda t, v: f" {t:%y%m%d}{t.hour + 1:02}00000000{v:04}?0{2 * v:04}{rest}", **when)


def _noaa(site, readings, **when):
    def row(t, v):
        clock = f" {t.year} {int(f'{t:%j}'):3} {t.month:2} {t.day:2} {t.hour:2} {t.minute:2} {t.hour:6.3f}  79.30"
        return clock + "".join(f" {reading:7.1f} 0" for reading in readings(v))

    return lines(f" Made up\n   35.04 -106.62 1617 {site} version 1", row, **when)


def surfrad(**when):
    return _noaa("m", lambda v: [v, 3, 2 * v, *[1] * 17], **when)


def solrad(**when):
    return _noaa("-7", lambda v: [v, 2 * v, 1, 1, 1], **when).replace(" 0\n", " 0" + "     0.382" * 4 + "\n")


def srml(**when):
    header = f"94255\t{when.get('start', MAY).year}\t1000\t0\t2010\t0"
    return lines(header, lambda t, v: f"{int(f'{t:%j}')}\t{t.hour + 1}00\t{v}\t12\t{2 * v}\t12", **when)


_MIDC = "Direct Normal [W/m^2],Global (stdev) [W/m^2],Global Horizontal [W/m^2]"


def midc(**when):
    return lines(f"DATE (MM/DD/YYYY),MST,{_MIDC}", lambda t, v: f"{t:%m/%d/%Y,%H:%M},{2 * v},0.1,{v}", **when)


def midc_raw(**when):
    return lines(f",Year,DOY,PST,{_MIDC}", lambda t, v: f"0,{t:%Y,%j},{t.hour * 100},{2 * v},0.1,{v},-7999", **when)


def nsrdb(**when):
    site = "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,GHI Units\nNSRDB,401182,40.5,-108.5,-7,2168,w/m2"
    header = f"{site}\nYear,Month,Day,Hour,Minute,Clearsky GHI,DNI,GHI,Temperature,,"
    return lines(header, lambda t, v: f"{t.year},{t.month},{t.day},{t.hour},0,999,{2 * v},{v},-1.5,,", **when)


_PVGIS_SITE = "Latitude (decimal degrees): 45.000\nLongitude (decimal degrees): 8.000\nElevation (m): 250\n"
_PVGIS_NOTES = "\nT2m: 2-m air temperature\n" + "G(h): Irradiance (W/m2)\n" * 4 + "\nPVGIS (c) 2001-2024\n"


def pvgis_year(**when):
    header = _PVGIS_SITE + "month,year\n" + "".join(f"{month},2010\n" for month in range(1, 13))
    header += "time(UTC),T2m,G(h),Gb(n)"
    return lines(header, lambda t, v: f"{t:%Y%m%d:%H%M},2.5,{v}.0,{2 * v}.0", **when) + _PVGIS_NOTES


def pvgis_series(**when):
    header = _PVGIS_SITE + "Radiation database:\tPVGIS-SARAH\n\n\nSlope: 30 deg.\ntime,Gb(i),Gd(i),Gr(i),T2m,Int"
    return lines(header, lambda t, v: f"{t:%Y%m%d:%H%M},{v / 2},{v / 4},{v / 4},2.5,0.0", **when) + _PVGIS_NOTES


def pvgis_json(**when):
    rows = lines("", lambda t, v: json.dumps({"time(UTC)": f"{t:%Y%m%d:%H%M}", "G(h)": v, "Gb(n)": 2 * v}), **when)
    return json.dumps({"inputs": {}, "outputs": {"tmy_hourly": [*map(json.loads, rows.splitlines())]}, "meta": {}})


def pvwatts(**when):
    header = 'PVWatts: Hourly PV Performance Data\n"Lat (deg N):","39.73"\n"DC System Size (kW):","4"\n,,\n'
    header += '"Month","Day","Hour","Beam Irradiance (W/m^2)","DC Array Output (W)","AC System Output (W)"'
    rows = lines(header, lambda t, v: f'"{t.month}","{t.day}","{t.hour}","5","{v + 1}","{v}"', **when)
    return rows + '"Totals"," "," ","720","9000","8000"\n'


def influx():
    header = "#group,false,false,true,true,false,false,true,true\n#default,_result,,,,,,,\n"
    header += ",result,table,_start,_stop,_time,_value,_field,_measurement"
    row = ",,{},2023-05-01T00:00:00Z,2023-07-01T00:00:00.5Z,{:%FT%T}Z,{},{},roof"
    battery = lines(header, lambda t, v: row.format(0, t, 3.3, "battery"))
    return battery + "\n" + lines(header, lambda t, v: row.format(1, t, v, "power"))


def home_assistant():
    """A row only where the state changes, and where the history begins and ends."""
    rows = lines("", lambda t, v: f"sensor.pv_power,{v},{t:%FT%T}.000Z").splitlines()
    changes = [row for hour, row in enumerate(rows) if hour in (0, 143) or SUN[hour] != SUN[hour - 1]]
    door = lines("", lambda t, v: f"binary_sensor.door,{'on' if t.hour % 2 else 'off'},{t:%FT%H}:17:03.120Z")
    battery = lines("", lambda t, v: f"sensor.battery,{80 + t.hour % 5},{t:%FT%H}:41:09.482Z")
    return "entity_id,state,last_changed\n" + door + battery + "\n".join(changes) + "\n"

"""Made-up weather, in the layouts of the solar field. Each takes pairs of a time and its GHI."""

import datetime as dt
import json

HOUR = dt.timedelta(hours=1)
PVGIS = "Latitude (decimal degrees): 1.0\nLongitude (decimal degrees): 2.0\nElevation (m): 3\n"
FOOTER = "\nT2m: air temperature (degree Celsius)\n\nMade up\n"


def hours(start=dt.datetime(2020, 2, 27), count=120):
    return [(start + n * HOUR, float(n * 7 % 24 * 30)) for n in range(count)]


def _lines(line, rows):
    return "".join(f"{line(time, ghi)}\n" for time, ghi in rows)


def epw(rows):
    head = "LOCATION,Town,-,-,-,0,1.0,2.0,1,3\n" + "COMMENTS\n" * 6 + "DATA PERIODS,1,1,Data\n"
    return head + _lines(
        lambda t, ghi: f"{t:%Y,%m,%d},{t.hour + 1},60,A7A7,{'8,' * 7}{ghi}{',9' * 21}", rows
    )


def tmy2(rows):
    head = f" 12345 {'OLD TOWN':22} XX  -5 N 25 48 W  80 16     2\n"
    return head + _lines(
        lambda t, ghi: f" 64{t:%m%d}{t.hour + 1:02}{'0' * 8}{ghi:04.0f}{'0' * 121}", rows
    )


def tmy3(rows):
    head = '1,"TOWN",XX,-5.0,1.0,2.0,3\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)\n'
    return head + _lines(lambda t, ghi: f"{t:%m/%d/%Y},{t.hour + 1:02}:00,7,{ghi}", rows)


def nsrdb(rows):
    head = "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
    head += "NSRDB,1,1.0,2.0,-7,3,-7\nYear,Month,Day,Hour,Minute,Clearsky GHI,GHI\n"
    return head + _lines(lambda t, ghi: f"{t:%Y,%m,%d,%H},30,800,{ghi}", rows)


def pvgis_tmy(rows):
    months = "month,year\n" + "".join(f"{month},2020\n" for month in range(1, 13))
    data = _lines(lambda t, ghi: f"{t:%Y%m%d:%H%M},-3.5,{ghi}", rows)
    return f"{PVGIS}{months}time(UTC),T2m,G(h)\n{data}{FOOTER}"


def pvgis_hourly(rows):
    data = _lines(lambda t, ghi: f"{t:%Y%m%d:%H}10,{ghi},-3.5,0.0", rows)
    return f"{PVGIS}Radiation database: X\n\nSlope: 30 deg.\ntime,G(i),T2m,Int\n{data}{FOOTER}"


def pvgis_json(rows):
    hourly = [{"time(UTC)": f"{t:%Y%m%d:%H%M}", "T2m": 1, "G(h)": ghi} for t, ghi in rows]
    outputs = {"months_selected": [], "tmy_hourly": hourly}
    return json.dumps({"inputs": {}, "outputs": outputs, "meta": {"inputs": {}}})


def surfrad(rows):
    return " Town\n   1.00  2.00 3 m version 1\n" + _lines(
        lambda t, ghi: f" {t:%Y %j %m %d %H %M} 0.0 90.0 {ghi} 0{' 1.5 0' * 19}", rows
    )


def cams(rows):
    head = "# Summarization (integration) period: 0 year 0 month 0 day 1 h 0 min 0 s\n#\n"
    head += "# Observation period;TOA;Clear sky GHI;GHI\n"
    return head + _lines(
        lambda t, ghi: f"{t.isoformat()}.0/{(t + HOUR).isoformat()}.0;1000;900;{ghi}", rows
    )


def solaranywhere(rows):
    head = '0,Town,NA,-5,1.0,2.0,3,"LatLon Resolution: 0.010 / Made up \xae"\n'
    head += "ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2,Clear Sky GHI\n"
    return head + _lines(lambda t, ghi: f"{t:%m/%d/%Y %H:%M},{ghi},900", rows)


LAYOUTS = [epw, tmy2, tmy3, nsrdb, pvgis_tmy, pvgis_hourly, pvgis_json, surfrad, cams]
LAYOUTS += [solaranywhere]

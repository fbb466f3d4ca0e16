"""Made-up reports in the layouts of the archives."""


def _groups(values):
    return "".join(f"{value:5d} {flag}0" for value, flag in values)


INVENTORY = "ZZM00000001  48.2500  -16.5000  198.0 UPPER FORD\nZZM00000002 -10.0000  120.1250 -999.0 LOWER FORD\n"
DAILY_LIST = "ZZM00000001  48.2500  -16.5000  198.0 NY UPPER FORD                     GSN     11035\n"
MONTHLY = (
    "ZZM000000011990TAVG" + _groups([(-150 + 100 * m, " O"[m == 3]) for m in range(12)]) + "\n"
    "ZZM000000021990TAVG" + _groups([(2500, "A")] + [(-9999, " ")] * 11) + "\n"
    "ZZM000000011990TMAX" + _groups([(700, " ")] * 12) + "\n"
)
DAILY = (
    "ZZM00000001200002TMIN" + _groups([(-d, " ") for d in range(29)] + [(-9999, " ")] * 2) + "\n"
    "ZZM00000001200002PRCP" + _groups([(123, " "), (9000, "X")] + [(-9999, " ")] * 29) + "\n"
)
BY_YEAR = (
    "ZZM00000001,20000201,TMIN,-56,,,E,0700\nZZM00000001,20000201,PRCP,30,,G,E,\nZZM00000001,20000202,PRCP,5,T,,E,\n"
)
BY_STATION = (
    '"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","NAME","TMAX","TMAX_ATTRIBUTES"\n'
    '"ZZM00000001","2000-02-01","48.25","-16.5","198.0","UPPER FORD, ZZ","  211",",,E"\n'
    '"ZZM00000001","2000-02-02","48.25","-16.5","198.0","UPPER FORD, ZZ","  650",",X,E"\n'
)
GSOD = (
    '"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","TEMP","TEMP_ATTRIBUTES","STP","STP_ATTRIBUTES","WDSP","PRCP"\n'
    '"01000099999","2020-01-01","60.5","5.25","12.0","  50.0","24","007.8","24"," 10.0"," 0.50"\n'
    '"01000099999","2020-01-02","60.5","5.25","12.0","9999.9"," 0","999.9"," 0","999.9","99.99"\n'
    '"01000099999","2020-01-03","60.5","5.25","12.0","  32.0","24","999.9","24","  0.0"," 0.00"\n'
)
ISD = (
    '"STATION","DATE","LATITUDE","LONGITUDE","REPORT_TYPE","WND","TMP","SLP","AA1"\n'
    '"01000099999","2020-01-01T00:00:00","60.5","5.25","FM-12","270,1,N,0051,1","-0013,1","10124,1","06,0025,9,1"\n'
    '"01000099999","2020-01-01T00:00:00","60.5","5.25","FM-15","270,1,N,0050,1","-0010,1","99999,9",""\n'
    '"01000099999","2020-01-01T01:00:00","60.5","5.25","FM-15","999,9,C,9999,9","+0450,3","99999,9","01,0000,2,1"\n'
)
DWD = "STATIONS_ID;MESS_DATUM;QN_4; RSK; TMK;eor\n  44;20200101;  3; 1.5;-999;eor\n  44;20200102;  3; 0.0;-2.5;eor\n"
DWD_LIST = (
    "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland\n"
    "----------- --------- --------- ------------- --------- --------- ------------ ----------\n"
    "00044 19690101 20241231             44     52.9000    8.2500 Ober der Furt (Süd)      Westland\n"
)
KNMI = (
    "# STN         LON(east)   LAT(north)  ALT(m)      NAME\n"
    "# 910         5.125       52.250      -2.00       Aan de Voorde\n"
    "# STN,YYYYMMDD,   HH,    T,   RH,   DD\n"
    "  910,20200101,    1,   41,   -1,  990\n"
    "  910,20200101,   24,     ,   12,  180\n"
)
GEOJSON = (
    '{"type": "FeatureCollection", "features": [{"type": "Feature", "id": 7, "properties": {"tas": 1.5, "tags": [1]},\n'
    '"geometry": {"type": "Point", "coordinates": [20.5, 10.25, 300]}}]}'
)

"""Invented tables in the layouts that statistics offices and data tools use."""

import csv

import openpyxl
import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_flows
from tests.tables.samples import (
    ARRIVALS,
    CODES,
    FLOWS,
    HEADER,
    LONG,
    PLACES,
    WIDE,
    assert_is_the_table,
    matrix,
    pairs,
)

WORDED = ",".join(f'"{place}, province of destination"' for place in PLACES)
LAYOUTS = {
    "usual names, backwards": "N,To,From\n" + pairs("{v},{d},{o}"),
    "traders": "Importer;Exporter;Value\n" + pairs("{d};{o};{v},0"),
    "affixes": "year,iso3_d,iso3_o,flow\n" + pairs("2020,{d},{o},{v}"),
    "import and export": "import_country,export_country,value\n" + pairs("{d},{o},{v}"),
    "out and in": "InLA,OutLA,Age,Moves\n" + pairs("{d},{o},0,{v}"),
    "residence": "Current residence,Residence 1 year ago,Estimate,MOE\n"
    + pairs("{d},{o},{v},+/- 5"),
    "dutch": "ID;RegioVanVestiging;RegioVanVertrek;Verhuisd_1\n"
    + pairs('{i}{j};"{d}  ";"{o}  ";"    {v}"'),
    "names and codes": "Area of destination,Code of destination,Area of origin,Code of origin,n\n"
    + pairs("{d},{j},{o},{i},{v}"),
    "spaces": "origin   destination flow\n" + pairs("{o}  {d}    {v}"),
    "markdown": "| from | to | n |\n|---|---|---|\n" + pairs("| {o} | {d} | {v} |"),
    "row numbers": '"","origin","destination","flow"\n' + pairs('"{i}{j}",{o},{d},{v}'),
    "row of units": "origin,destination,flow\n,,(n)\n" + pairs(),
    "subtotals": LONG + f"Alba Total,,{FLOWS[0].sum()}\nGrand Total,,{FLOWS.sum()}\n",
    "sdmx": "DATAFLOW,freq,partner,sex,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
    + pairs("X:MIGR_IMM(1.0),A,{o},T,{d},2019,{v},p"),
    "sdmx with descriptions": "partner: Partner,geo: Reporter,TIME_PERIOD: Time,OBS_VALUE\n"
    + pairs("{o},{d},2019,{v}"),
    "worded labels, long": 'REF_DATE,GEO,"Geography, province of destination",UOM_ID,VALUE\n'
    + pairs('2021/2022,"{o}, province of origin","{d}, province of destination",249,{v}'),
    "worded labels, wide": f'Migrants 1 2\n\n,"Geography, province of destination"\n'
    f"Geography,{WORDED} \n,2021,2021,2021,2021\n,Persons,,,\n"
    + matrix('"{p} 3 4, province of origin",{cells}', cell='"{v:,}"', diagonal="..")
    + '\nSymbol legend:\n..,not available\n\nFootnotes:\n1,"July to June."\n2,Final.\n',
    "worded labels and years": f',"Geography, province of destination",{WORDED}\n'
    "Geography,Reference period,Persons,,,\n" + matrix('"{p}, province of origin",2021,{cells}'),
    "german": "Tabelle 7\n;Ziel-Bundesland;;;\n"
    f"Herkunfts-Bundesland;{HEADER.replace(',', ';')}\n;Anzahl;Anzahl;Anzahl;Anzahl\n2022;;;;\n"
    + matrix("{p};{cells}", sep=";", diagonal="-")
    + f"Insgesamt;{ARRIVALS.replace(',', ';')}\n__________\n© Ein Amt, 2024\nStand: 01.02.2024\n",
    "pandas pivot": f"destination,{HEADER}\norigin,,,,\n" + matrix(),
    "spreadsheet pivot": f"Sum of flow,Column Labels\nRow Labels,{HEADER},Grand Total\n"
    + matrix("{p},{cells},{total}", diagonal="")
    + f"Grand Total,{ARRIVALS},{FLOWS.sum()}\n",
    "no corner cell": f"{HEADER}\n" + matrix(),
    "labels last": f"{HEADER},origin\n" + matrix("{cells},{p}"),
    "codes and names": f",,{','.join(CODES)}\n,,{HEADER}\n" + matrix("{code},{p},{cells}"),
    "column of remarks": f",{HEADER},status\n" + matrix("{p},{cells},checked"),
    "population": f",Population,{HEADER}\n" + matrix("{p},99999,{cells}"),
    "margins": f",{HEADER},Outflow\n" + matrix("{p},{cells},{total}") + f"Inflow,{ARRIVALS},\n",
    "country above its regions": f",Utopia,{HEADER}\nUtopia,{FLOWS.sum()},{ARRIVALS}\n"
    + matrix("{p},{total},{cells}"),
    "footnote marks": ",Alba1,Brig*,Cora (a),Dune²\n" + matrix(diagonal=". ."),
    "a mark on both axes": WIDE.replace("Brig", "Brig 1)"),
    "columns by code": f"Region,{','.join(CODES)}\n" + matrix(diagonal="///"),
    "some columns abbreviated": ",Alba,Brg.,Cora,D\n" + matrix(),
    "country among the pairs": LONG
    + "".join(
        f"Land,{p},{FLOWS[:, i].sum()}\n{p},Land,{FLOWS[i].sum()}\n" for i, p in enumerate(PLACES)
    ),
    "dates named from and to": "from,to,exporter,importer,n\n" + pairs("2020,2021,{o},{d},{v}"),
    "details of the export": "Origin:,All regions,Destination:,All regions\n\n" + LONG,
    "period of the export": "From,2019\nTo,2020\n\n" + LONG,
    "dot leaders": f",{HEADER}\n" + matrix("{p} ......,{cells}"),
    "prefixed columns": ",to_Alba,to_Brig,to_Cora,to_Dune\n" + matrix(),
    "columns in another order": ",Dune,Cora,Brig,Alba\n"
    + "".join(f"{p},{d},{c},{b},{a}\n" for p, (a, b, c, d) in zip(PLACES, FLOWS, strict=True)),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_reads_without_flags(saved, name):
    assert_is_the_table(read_flows(saved(LAYOUTS[name])))


@pytest.mark.parametrize(
    "name", [n for n, text in LAYOUTS.items() if text.count(",") > 20 and n != "no corner cell"]
)
def test_reads_the_same_from_a_workbook(tmp_path, name):
    book = openpyxl.Workbook()
    for row in csv.reader(LAYOUTS[name].splitlines()):
        cells = [int(c.replace(",", "")) if c.replace(",", "").isdigit() else c for c in row]
        book.active.append([None, *cells])
    book.save(tmp_path / "a.xlsx")
    assert_is_the_table(read_flows(tmp_path / "a.xlsx"))


PACKED = (
    "freq,partner,sex,geo\\TIME_PERIOD\t2019 \t2020 \n"
    + pairs("A,{o},T,{d}\t{v} p\t: ")
    + pairs("A,{o},F,{d}\t{w} \t{v} be")
)


def test_years_across_the_columns(saved):
    path = saved(PACKED, "immigration.tsv")
    with pytest.raises(InputError, match=r"'2019', '2020'.*--value.*--by"):
        read_flows(path)
    with pytest.raises(InputError, match=r"differ in 'sex'.*--by.*--where"):
        read_flows(path, value="2019")
    assert_is_the_table(read_flows(path, value="2019", where={"sex": "T"}))
    assert_is_the_table(read_flows(path, where=["sex=T", "TIME_PERIOD=2019"]))
    strata = read_flows(path, by=["year", "sex"])
    assert_is_the_table(strata.sel(year="2020", sex="F"))
    assert strata.sel(year="2020", sex="T").isnull().all()


def test_reporter_and_partner_must_be_named(saved):
    path = saved(
        "Year,Trade Flow,Reporter,Partner,Trade Value (US$)\n"
        + pairs("2020,Import,{d},{o},{v},")
        + f"2020,Import,Alba,World,{FLOWS[:, 0].sum()},\n"
    )
    with pytest.raises(InputError, match=r"--origin.*--destination"):
        read_flows(path)
    flows = read_flows(path, origin="partner", destination="reporter")
    assert_is_the_table(flows)
    assert "'World' among the origins; it agrees" in flows.attrs["notes"]


@pytest.mark.parametrize("header", [f"year,origin,{HEADER}\n", f",,{HEADER}\n"])
def test_matrices_stacked_by_year(saved, header):
    path = saved(header + matrix("2021,{p},{cells}") + matrix("2022,{p},{cells}", cell="{w}"))
    with pytest.raises(InputError, match=r"differ in 'year'.*--by"):
        read_flows(path)
    flows = read_flows(path, by="year")
    assert_is_the_table(flows.sel(year="2021"))
    assert_is_the_table(flows.sel(year="2022") / 2)


@pytest.mark.parametrize(
    ("header", "value"), [("", "column5"), ("Moves\n;;;Male;All\n;;;n;n\n", "All n")]
)
def test_columns_without_headings(saved, header, value):
    path = saved(header + pairs("2022;{d};{o};{w};{v}"))
    with pytest.raises(InputError, match="column1, column2"):
        read_flows(path)
    flows = read_flows(path, origin="column3", destination="column2", value=value, by="year")
    assert_is_the_table(flows.sel(year="2022"))


def test_estimates_beside_their_errors(saved):
    header = f",{',,'.join(PLACES)},\n" + ",Estimate,MOE" * 4 + "\n"
    path = saved(header + matrix(cell="{v},{w}", diagonal="N/A,N/A"))
    assert_is_the_table(read_flows(path))
    assert_is_the_table(read_flows(path, value="MOE") / 2)


def test_different_places_on_each_axis(saved):
    flows = read_flows(saved(",Mill,Port,Shop\nAlba,1,2,3\nBrig,4,5,6\n"))
    assert flows["destination"].values.tolist() == ["Mill", "Port", "Shop"]
    assert flows.values.tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n" + pairs(), "--origin.*--destination"),
        ("Current residence,Place of employment,n\n" + pairs(), "--origin.*--destination"),
        (pairs(), "add a header row"),
        (WIDE.replace("Cora", "Kora", 1), "'Cora' and column 'Kora'"),
        (WIDE + WIDE, "given twice.*several tables"),
        (f",{HEADER},Area\n" + matrix("{p},{cells},77"), "destinations: 'Area'.*--drop"),
        (WIDE.replace(",60", ""), "row 3.*4 fields"),
        ("origin,destination,flow\n" + pairs("{o},{d},{v:,}"), "row 2.*4 fields"),
        ("origin,destination,distance\n" + pairs(), "--value"),
        ("origin,destination,flow,cost\n" + pairs("{o},{d},,{v}"), "no flow is observed"),
    ],
)
def test_unclear_layouts_are_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_flows(saved(text))

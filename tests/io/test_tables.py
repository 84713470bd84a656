import csv
import io
import random

import numpy as np
import openpyxl
import pytest

import dot
from dot.io.numbers import read_numbers
from dot.io.sheets import HEAD_ROWS


@pytest.fixture
def read(tmp_path):
    def call(text, **options):
        (tmp_path / "table.csv").write_text(text)
        return dot.read(tmp_path / "table.csv", **options)

    return call


def save_somehow(rows, folder, chance, titles):
    """As one of the programs and people that save tables would."""
    rows = [*([chance.choice(titles)] if chance.random() < 0.4 else []), *rows]
    for _ in range(chance.randrange(3)):
        rows.insert(chance.randrange(len(rows) + 1), [])
    if chance.random() < 0.2:
        book, margin = openpyxl.Workbook(), [None] * chance.randrange(2)
        for row in rows:
            book.active.append(margin + row)
        book.save(folder / "table.xlsx")
        return folder / "table.xlsx"
    delimiter, pad = chance.choice(",;\t"), chance.choice(["", "", " "])
    mark, width = chance.choice(".," if delimiter != "," else "."), max(map(len, rows)) * chance.randrange(2)
    writer = csv.writer(
        text := io.StringIO(),
        delimiter=delimiter,
        lineterminator=chance.choice(["\n", "\r\n", "\r"]),
        quoting=chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    for row in rows:
        cells = [cell if isinstance(cell, str) else repr(cell).replace(".", mark) for cell in row]
        writer.writerow([pad + cell + pad for cell in cells] + [""] * (width - len(cells)))
    (folder / "table.csv").write_bytes(
        text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]))
    )
    return folder / "table.csv"


@pytest.mark.parametrize("seed", range(200))
def test_histograms_are_the_same_however_they_were_saved(seed, tmp_path):
    chance = random.Random(seed)
    count, bins = chance.randint(2, 6) if seed % 5 else HEAD_ROWS + 50, chance.randint(3, 7)
    masses = [
        [chance.choice([0, chance.randint(1, 2000), round(chance.uniform(0, 30), 2), 1.5e-7]) for _ in range(bins - 1)]
        + [0.25]
        for _ in range(count)
    ]
    labels = (
        [f"{chance.choice(['Zoë', 'a, b', 'x;y', 'site'])} {number}" for number in range(count)]
        if chance.random() < 0.6
        else None
    )
    rows = [[*(labels[number : number + 1] if labels else []), *row] for number, row in enumerate(masses)]
    if chance.random() < 0.6:
        rows.insert(
            0,
            [*([chance.choice(["Name", "", "place"])] if labels else []), *(f"bin {number}" for number in range(bins))],
        )
    found = dot.read(save_somehow(rows, tmp_path, chance, [["Counts by size"], ["Survey, 2024; draft"]]))
    np.testing.assert_array_equal(found.load(), masses)
    assert found.labels == labels


@pytest.mark.parametrize("seed", range(60))
def test_clouds_are_the_same_however_they_were_saved(seed, tmp_path):
    chance = random.Random(seed)
    columns = {
        "cell": ["é", "b", "é", "b", "b"],
        "x": [0.5, -1.25, 3, 4, 5],
        "y": [1, 2, 3, 4, 5.75],
        "mass": [1, 2, 3, 0, 0.5],
    }
    order = chance.sample(list(columns), 4)
    rows = [
        [chance.choice([name, name.upper(), name.title()]) for name in order],
        *map(list, zip(*map(columns.get, order), strict=True)),
    ]
    found = dot.read(save_somehow(rows, tmp_path, chance, [["Cells"], ["Exported", 2024]]), group="Cell")
    first, second = found.load()
    assert found.labels == ["é", "b"]
    assert (first.points.tolist(), second.weights.tolist()) == ([[0.5, 1], [3, 3]], [2, 0, 0.5])


@pytest.mark.parametrize(
    ("text", "options", "masses", "labels"),
    [
        (",0,1,2\n0,5,6,7\n1,8,9,1\n", {}, [[5, 6, 7], [8, 9, 1]], ["0", "1"]),
        ("id,400,410\n7,1,2\n9,3,4\n", {}, [[1, 2], [3, 4]], ["7", "9"]),
        ("a,b,name\n1,2,p\n3,4,q\n", {}, [[1, 2], [3, 4]], ["p", "q"]),
        ("name,a,b,Total\np,1,2,3\nq,3,4,7\nTotal,4,6,10\n", {}, [[1, 2], [3, 4]], ["p", "q"]),
        ("sep=;\n1.234,5;2\n3;4\n", {}, [[1234.5, 2], [3, 4]], None),
        ("1,234;2\n3;4\n", {"decimal": ","}, [[1.234, 2], [3, 4]], None),
        ("# from numpy\n1.0e+00  2.5e+00\n3.0e+00  4.0e+00\n", {}, [[1, 2.5], [3, 4]], None),
        ("0,1,2\n5,6,7\n", {"header": False}, [[0, 1, 2], [5, 6, 7]], None),
        ("0,1,2\n5,6,7\n", {"header": True}, [[5, 6, 7]], None),
        ("count\n1\n2\n3\n", {}, [[1, 2, 3]], ["table"]),
        ("1,5\n2,5\n", {"decimal": ","}, [[1.5, 2.5]], ["table"]),
        ("1,2\n3,4\n", {"form": "single"}, [[[1, 2], [3, 4]]], ["table"]),
        ("name,a,note,b\np,1,x,2\nq,3,y,4\n", {"columns": ["B", "a"]}, [[2, 1], [4, 3]], ["p", "q"]),
    ],
)
def test_layouts(text, options, masses, labels, read):
    found = read(text, **options)
    assert (found.load().tolist(), found.labels) == (masses, labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,a,b\np,1,2\n\nq,,4\n", r"table\.csv, row 4, column 2 \('a'\): the cell is empty"),
        ("1,2,3\n4,5\n6,7,8\n", "row 2, column 3: the cell is empty"),
        ("1,2\n4,5,6\n6,7,8\n", "row 1, column 3: the cell is empty"),
        ("1,2,3\n4,5\n6,7\n", "row 2, column 3: the cell is empty"),
        ("1,abc,3\n4,5,6\n", "row 1, column 2: 'abc' is not a number"),
        ("n/a,2,3\n4,5,6\n", "row 1, column 1: 'n/a' is not a number"),
        ("p,n/a,n/a\nq,5,6\nr,7,8\n", "row 1, column 2: 'n/a' is not a number"),
        ("a,b\n1,NaN\n2,3\n", "row 2, column 2.*'NaN'"),
        ("a,b\n1,2\n3,-4\n", "row 3, column 2.*negative"),
        ("a,b\n1,2\n0,0\n", "row 3: there is no mass"),
        ("1,234;2\n3;4\n", "row 1, column 1.*--decimal"),
        ("1,5;2.5\n3,5;4\n", "row 1, column 2.*decimal mark"),
        ("0,1,2\n5,6,7\n", "--header or --no-header"),
        ("year,bin1,bin2\n2020,1,2\n2021,3,4\n", "--label 1 or --label none"),
        ("cell,x,y\na,1,2\na,3,4\nb,5,6\n", "--group 1"),
        ("x,y,intensity\n1,2,3\n4,5,6\n", "column 3.*--weight"),
    ],
)
def test_what_is_broken_or_unclear_is_named_and_never_guessed(text, message, read):
    with pytest.raises(dot.InputError, match=message):
        read(text)


def test_one_cloud_per_file(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,weight\n0,0,3\n1,0,1\n")
    (tmp_path / "b.tsv").write_text("Y\tX\n2\t0\n")
    result = dot.pairwise(tmp_path)
    assert result.labels == ["a", "b"] and result.cost[0, 1] == pytest.approx(4.25)
    (tmp_path / "a.csv").write_text("0,0\n1,5\n")
    with pytest.raises(dot.InputError, match="--form cloud"):
        dot.read(tmp_path)


def test_another_code_page_is_said_and_can_be_named(tmp_path):
    (tmp_path / "a.csv").write_bytes("Жуки;1;2\nЩи;3;4\n".encode("cp1251"))
    assert "Windows-1252" in dot.read(tmp_path / "a.csv").notes[0]
    assert dot.read(tmp_path / "a.csv", encoding="cp1251").labels == ["Жуки", "Щи"]


@pytest.mark.parametrize("options", [{}, {"group": "name"}])
def test_a_row_of_totals_is_no_point(options, tmp_path):
    (path := tmp_path / "points.csv").write_text("name,x,y\na,1,2\nb,3,5\nTotal,4,7\n")
    clouds = dot.read(path, **options).load()
    assert np.vstack([cloud.points for cloud in clouds]).tolist() == [[1, 2], [3, 5]]


def test_a_labelled_cost_matrix_follows_its_rows_and_drops_its_totals(tmp_path):
    (path := tmp_path / "costs.csv").write_text(",R,p,q\np,4,0,1.5\nq,1,2,0\nr,0,4,1\nTotal,5,6,2.5\n")
    assert dot.Matrix(read_numbers(str(path), "the costs", is_costs=True)).cost.tolist() == [
        [0, 1.5, 4],
        [2, 0, 1],
        [4, 1, 0],
    ]


def long_table(last, mark=".", delimiter=","):
    return f"id{delimiter}a{delimiter}b\n" + f"007{delimiter}1{mark}5{delimiter}2\n" * 2 * HEAD_ROWS + last


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("8,1,x", r"row 602, column 3 \('b'\): 'x' is not a number"),
        ("\n\n8,,1", r"row 604, column 2 \('a'\): the cell is empty.*--missing zero"),
        ("8,1", "row 602, column 3.*empty"),
        ("8,1,2,3", "row 602, column 4"),
        ("8,inf,1", "row 602, column 2.*'inf'"),
        ("8,-1,1", "row 602, column 2.*negative.*--form cloud"),
    ],
)
def test_a_fault_far_down_is_named_too(last, message, read):
    with pytest.raises(dot.InputError, match=message):
        read(long_table(last))


def test_a_long_table_may_have_blank_padded_and_short_rows(read):
    rows = [f'r{row}, {row}, 1, "a, b"' if row % 2 else f"r{row},{row},1" for row in range(2 * HEAD_ROWS)]
    rows[HEAD_ROWS + 9 : HEAD_ROWS + 9] = ["   ", " , ,", ""]
    found = read("\n".join(["name,x1,x2,remark", *rows]))
    assert found.load().tolist() == [[row, 1] for row in range(2 * HEAD_ROWS)] and found.labels[-1] == "r599"


def test_a_long_table_keeps_its_labels_and_every_digit(read):
    found = read(long_table("8;0,30000000000000004;1.234,5\n;;\n", ",", ";"))
    assert found.labels[0] == "007" and found.load()[-1].tolist() == [0.1 + 0.2, 1234.5]
    with pytest.raises(dot.InputError, match=r"row 601.*--decimal"):
        read("3;4\n" * 2 * HEAD_ROWS + "1.234;5\n")

"""No silent guess, and no valid file refused."""

import json

import numpy as np
import pytest

import indexer
from catalogs.base.errors import InputError
from catalogs.tables import open_table
from tests.catalogs.test_declarations import STARS, angles, csv, miss_mas

RA = STARS["ra"]
DEC = STARS["dec"]


@pytest.mark.parametrize(
    ("others", "used"),
    [
        ({"ra_2mass": RA + 1, "dec_2mass": DEC}, "RAJ2000 and DEJ2000"),
        ({"ALPHA_J2000": RA + 1, "DELTA_J2000": DEC}, "RAJ2000 and DEJ2000"),
        ({"ra": 150.0, "dec": 41.0}, "RAJ2000 and DEJ2000"),  # the telescope's pointing
        (dict(zip(("RAB1950", "DEB1950"), angles("fk4"), strict=True)), "RAJ2000 and DEJ2000"),
    ],
)
def test_of_several_pairs_the_choice_is_told(written, scanned, others, used):
    stars, ledger = scanned(csv(written, **others, RAJ2000=RA, DEJ2000=DEC, e_RAJ2000=1, e_DEJ2000=1, mag=9))
    assert miss_mas(stars) < 1e-3
    assert [f"{used} are used, and not {' and '.join(others)};" in text for text in ledger.notices] == [True]


@pytest.mark.parametrize(("one", "other"), [("_1", "_2"), ("", "_icrs")])
def test_equally_likely_pairs_are_listed(written, scanned, one, other):
    path = csv(written, **{f"ra{one}": RA, f"dec{one}": DEC, f"ra{other}": RA + 1, f"dec{other}": DEC + 1}, mag=9)
    with pytest.raises(InputError, match=f"ra{one} and dec{one}; ra{other} and dec{other}"):
        scanned(path)
    assert scanned(path, columns={"ra": f"ra{other}"})[0].dec_deg == pytest.approx(DEC + 1)


def test_a_mostly_blank_id_yields_to_a_full_one(written, scanned):
    names = np.where(np.arange(40) < 9, np.char.add("star ", np.arange(40).astype(str)), "")
    stars, ledger = scanned(csv(written, id=names, number=np.arange(40), ra=RA, dec=DEC, mag=9))
    assert stars.ids.tolist() == list(range(40))
    assert "only 9 different values of id" in ledger.notices[0]
    path = csv(written, name=names, ra=RA, dec=DEC, mag=9)
    assert scanned(path)[0].ids is None
    assert "31 stars have a blank id" in scanned(path, columns={"id": "name"})[1].notices[0]


def test_a_catalog_without_brightness_is_ranked_by_order_on_request(written, scanned):
    path = csv(written, ra=RA, dec=DEC)
    with pytest.raises(InputError, match="ranking: order"):
        scanned(path)
    stars, _ = scanned(path, {"filter": "ra > 0"}, batch_rows=7, ranking="order")
    assert len(stars) == 40
    assert (np.diff(stars.mag) > 0).all()


@pytest.mark.parametrize("mark", "\t;|,")
@pytest.mark.parametrize("name", ["Star {}", "BD +12 {}", "2MASS J0000 {} 7"])
def test_spaces_in_names_do_not_split_cells(written, scanned, mark, name):
    rows = [[str(at), name.format(at), str(RA[at]), str(DEC[at]), "9.5"] for at in range(40)]
    stars, _ = scanned(written("\n".join(map(mark.join, [["id", "star name", "ra", "dec", "mag"], *rows]))))
    assert stars.ra_deg.tolist() == RA.tolist()
    if name == "Star {}":
        assert len(open_table(written("\n".join(map(mark.join, rows)))).columns) == 5


ROWS = [{"ra": 31.5, "dec": 2.5, "mag": 9}, {"ra": 33.5, "dec": 4.5, "mag": 8}]
LISTS = [list(row.values()) for row in ROWS]


@pytest.mark.parametrize(
    "content",
    [
        {"info": [{"name": name, "type": "double"} for name in ROWS[0]], "data": LISTS},
        {"status": "COMPLETE", "fields": [{"name": name} for name in ROWS[0]], "data": ROWS},
        {"columns": list(ROWS[0]), "index": [0, 1], "data": LISTS},
        {name: {"0": ROWS[0][name], "1": ROWS[1][name]} for name in ROWS[0]},
        {name: [row[name] for row in ROWS] for name in ROWS[0]},
        [{"TableName": "Table1", "Rows": ROWS}, {"TableName": "SqlQuery", "Rows": [{"query": "select"}]}],
    ],
)
def test_json_of_archives_and_pandas(written, scanned, content):
    stars, _ = scanned(written(json.dumps(content)))
    assert (stars.ra_deg.tolist(), stars.mag.tolist()) == ([31.5, 33.5], [9, 8])


@pytest.mark.parametrize("text", ['{"data": [1, 2]}', '{"info": ["a"], "data": [[1, 2]]}', '[{"a": 1}, 3]', "[[1], 2]"])
def test_other_json_is_refused_in_plain_words(written, text):
    with pytest.raises(InputError, match="is JSON, but not a JSON table; give"):
        open_table(written(text))


def test_json_keeps_long_ids_beside_nulls_and_missing_keys(written):
    table = open_table(written('{"id": 18446744073709551615, "v": [1, 2]}\n{"id": null}\n{"v": [3, 4.5]}\n'))
    [batch] = table.batches(["id", "v[1]"])
    assert batch.ids("id").tolist() == [b"18446744073709551615", b"", b""]
    np.testing.assert_array_equal(batch.number("v[1]"), [2, np.nan, 4.5])


def test_json_whose_rows_share_no_keys_is_refused_before_it_fills_the_memory(written):
    with pytest.raises(InputError, match="not a JSON table"):
        open_table(written(json.dumps([{f"key{at}": 1} for at in range(10_000)])))


RECIPE = "name: {}  # {}\ncatalog: {{survey: gaia-bright}}\nladder: {{diameter_arcmin: [300, 600]}}\n"


@pytest.mark.parametrize(
    ("word", "encoding"), [("Плеяды", "cp1251"), ("별", "euc-kr"), ("星図", "shift-jis"), ("星图", "gbk")]
)
def test_a_recipe_in_another_code_page_gets_a_notice_unless_only_comments_use_it(written, word, encoding):
    [notice] = indexer.load_recipe(written(RECIPE.format(word, "").encode(encoding), "recipe.yaml")).notices
    assert "is garbled, save it as UTF-8" in notice
    assert indexer.load_recipe(written(RECIPE.format("x", word).encode(encoding), "recipe.yaml")).notices == ()
    assert indexer.load_recipe(written(RECIPE.format(word, ""), "recipe.yaml")).name == word


def test_western_text_is_read_with_a_notice(written, scanned):
    recipe = indexer.load_recipe(written(RECIPE.format("Größe", "").encode("cp1252"), "recipe.yaml"))
    assert recipe.name == "Größe"
    assert "Windows-1252" in recipe.notices[0]
    for plain_rows in (0, 200_000):
        text = "name,ra,dec,mag\n" + "".join(f"s{at},1,2,3\n" for at in range(plain_rows)) + "Rigel Süd,30,40,5\n"
        stars, ledger = scanned(written(text.encode("cp1252")))
        assert stars.ids[-1].decode() == "Rigel Süd"
        assert ["is not Unicode" in text for text in ledger.notices].count(True) == 1


def test_a_votable_is_read_in_the_encoding_that_it_declares(written, scanned):
    fields = "".join(f'<FIELD name="{name}" datatype="char" arraysize="*"/>' for name in ("name", "ra", "dec", "mag"))
    row = "<TR><TD>Вега</TD><TD>279.2</TD><TD>38.8</TD><TD>0</TD></TR>"
    text = f"<VOTABLE><TABLE>{fields}<DATA><TABLEDATA>{row}</TABLEDATA></DATA></TABLE></VOTABLE>"
    stars, ledger = scanned(written(('<?xml version="1.0" encoding="windows-1251"?>' + text).encode("cp1251")))
    assert (stars.ids[0].decode(), ledger.notices) == ("Вега", [])


@pytest.mark.parametrize("kind", ["margin", "index", "association", "map"])
@pytest.mark.parametrize("pattern", ["", "*"])
def test_the_companions_of_a_hats_catalog_add_no_stars(written, scanned, tmp_path, kind, pattern):
    for name, product in (("main", "object"), ("other", kind)):
        written(f"dataproduct_type={product}\n", f"{name}/hats.properties")
        written("ra,dec,mag\n30,2,3\n", f"{name}/dataset/Norder=0/Dir=0/Npix=4.csv")
    stars, ledger = scanned(tmp_path / pattern)
    assert len(stars) == 1
    assert f"{kind} table other was not read" in ledger.notices[0]

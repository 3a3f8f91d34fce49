from support import XY, ZINC

import spatreg as sr


def test_bars_show_only_when_asked_and_on_standard_error(meuse, grid, capsys):
    sr.SLM(ZINC, coords=XY).fit(meuse).predict_interval(grid)
    assert capsys.readouterr() == ("", "")
    sr.SLM(ZINC, coords=XY, progress=True).fit(meuse).predict_interval(grid, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "evaluations" in err
    assert "chunk" in err

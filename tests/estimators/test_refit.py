import pickle

import numpy as np
import pytest

import spatialpanel as sp

FORMULA = "log({}) ~ W(log({})) + log(emp) + unemp | fe(state, year)"


@pytest.mark.parametrize("options", [{}, {"error": "sar", "vcov": "cluster"}, {"method": "gm"}])
def test_a_refit_equals_a_fresh_fit_of_the_new_response(produc, options):
    data = produc.data.sample(frac=1, random_state=0)
    first = sp.fit(FORMULA.format("gsp", "gsp"), data, produc.W, **options)
    fresh = sp.fit(FORMULA.format("pc", "pc"), data, produc.W, **options)
    before = first.params
    for y in (np.log(data["pc"]).to_numpy(), np.log(data["pc"]).sort_index()):
        again = pickle.loads(pickle.dumps(first.refit(y)))
        assert np.allclose(again.params, fresh.params, rtol=1e-9)
        assert np.allclose(again.bse, fresh.bse, rtol=1e-9)
        assert np.allclose(again.resid, fresh.resid)
    assert first.params.equals(before)


def test_the_response_may_cover_all_rows_or_those_used(produc):
    data = produc.data.sample(frac=1, random_state=0)
    first = sp.fit("gsp ~ W(gsp) + lag(emp) | fe(state, year)", data, produc.W)
    for y in (
        data["gsp"],
        first.fittedvalues + first.resid,
        data.query("year > 1970")["gsp"].values,
    ):
        assert np.allclose(first.refit(y).params, first.params)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y[1:], "each of the data's 816 rows"),
        (lambda y: y.set_axis(y.index + 1), "index does not match"),
        (lambda y: y.where(y.index != 1), "state 'ALABAMA', year 1971"),
        (lambda y: "gsp", "vector of numbers"),
    ],
)
def test_a_bad_response_is_refused(produc, change, message):
    with pytest.raises(sp.DataError, match=message):
        sp.fit("gsp ~ emp | fe(state, year)", produc.data).refit(change(produc.data["gsp"]))


def test_a_dynamic_model_is_refused_because_its_regressors_would_be_stale(produc):
    result = sp.fit("unemp ~ lag(unemp) | fe(state, year)", produc.data)
    with pytest.raises(sp.ModelError, match="change with the response"):
        result.refit(produc.data["emp"])

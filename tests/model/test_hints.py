"""A hint leads to the model that the user meant, or to none."""

import pytest

import jaxsl

RATE = "u - x1"
LOOKALIKES = [
    (RATE, "x3"),
    (RATE, "x_1"),
    *((RATE, f"{name}(x1)") for name in ("cot", "coth", "sinc", "sec", "sind", "log1p", "exp2", "sqr", "cosd", "erf")),
    *(
        ("m = 2", f'{known} = 2\nb = "{typed}"')
        for known, typed in [
            ("Tout", "Tin"),
            ("v_max", "v_min"),
            ("theta", "dtheta"),
            ("theta", "thetad"),
            ("omega", "omega0"),
            ("omega", "Omega"),
            ("omega", "omegas"),
            ("gain_xy", "gain_yx"),
            ("tempA", "tempB"),
            ("inflow", "outflow"),
            ("room12", "room21"),
        ]
    ),
    *(
        ('"stay"', f'"{kind}"')
        for kind in ("reach-avoid", "reach-stay", "reachability", "recurrence", "always-eventually")
    ),
    ('x2 = "u', 'x3 = "u'),
    ("[goal]", "[disturbance]\nx3 = 1\n[goal]"),
    ("period", 'periodic = ["x3"]\nperiod'),
]


@pytest.mark.parametrize(("old", "new"), LOOKALIKES)
def test_a_name_that_only_looks_alike_is_not_offered(old, new, spring):
    with pytest.raises(jaxsl.InputError) as error:
        spring(old, new)
    assert "Did you mean" not in str(error.value)


REWRITES = [
    (RATE, "cot(x1)", "1/tan(x)"),
    (RATE, "sgn(x1)", "Did you mean 'sign'"),
    (RATE, "sin^-1(x1)", "asin(x)"),
    (RATE, "log(x1, 10)", "log(x)/log(b)"),
    (RATE, "interp1([0, 1], [0, 1], x1)", "interp(x, ["),
    (RATE, "x(2)", "write x2 for x(2)"),
    (RATE, "x[0]", "write x1 for x[0]"),
    (RATE, "x1(t)", "Write x1 alone"),
    (RATE, "e^x1", "exp(x)"),
    (RATE, "2e^x1", "2*exp(x)"),
    (RATE, "sin(t)", 'state t with the rate "1"'),
    (RATE, "x2' = -x1", "right of the '='"),
    (RATE, "-x1'", "[definitions]"),
    (RATE, "x1 % 2", "mod(a, b)"),
    (RATE, "|x1|", "abs(x)"),
    (RATE, "x1 if u else 0", "if(condition, a, b)"),
    (RATE, "u ? x1 : 0", "if(condition, a, b)"),
    (RATE, "1,000*x1", "Write 1000 if the comma marks thousands, or 1 if"),
    (RATE, "1 000*x1", "no spaces"),
    (RATE, "1/2x1", "in parentheses if"),
    (RATE, "5 m", "is it a unit?"),
    (RATE, "sin(30°)", "30*pi/180"),
    (RATE, "20°C", "Convert it"),
    (RATE, "x₁", "Did you mean 'x1'"),
    (RATE, "-x1 + u > 0", "parentheses"),
    (RATE, "(0 < x1 > x2)", "one way"),
    (RATE, "(x1 == x2 == 0)", "one way"),
    (RATE, "(u & x1 > 0)", "joins two comparisons"),
    (RATE, "(u == 0 or 1)", "joins two comparisons"),
    (RATE, "clip(x1, 1, -1)", "clip(x, low, high)"),
    (RATE, "clip(x1, 0,5, 1)", "0.5"),
    (RATE, "clip(x1, 0,5)", "0.5"),
    (RATE, "if(x1 > 0, 0,5)", "0.5"),
    (RATE, "interp(x1, [0, 0,5], [1, 1,5])", "0.5"),
    (RATE, "interp(x1, [1, 0], [0, 1])", "must rise"),
    (RATE, "interp(x1, [0, 1], [0, u])", "no states or inputs"),
    ("m = 2", 'floor = 2\nb = "floor(3)"', "floor*(...)"),
    ("m = 2", 'm = "k"\nk = 1', "not defined yet"),
    ("m = 2", "m = 1,000", "Write 1000 if"),
    ("m = 2", "m = 2 % mass", "starts with #"),
    ("m = 2", "m = 2; // mass", "starts with #"),
    ("m = 2", 'periodic = ["x1"]', "Move it above"),
    ("m = 2", "disturbance = [0.1, 0.1]", "its own place"),
    ("states", "% k = 3\nstates", "starts with #"),
    ("states", "Spring, version 2\nstates", "put # before it"),
    ("0.1", '"100 ms"', "write 0.1."),
    ("0.1", "100 ms", "write 0.1."),
    ("0.1", "pi/3", 'period = "pi/3"'),
    ("period = 0.1\n\n[parameters]", "[parameters]\nperiod = 0.1", "under [parameters]. Move it above"),
    ("period", "dt", "Did you mean 'period'"),
    ("[goal]", "[unsafe]\n[goal]", "Did you mean 'avoid'"),
    ('"stay"', '"reach-avoid"', "avoiding obstacles, use 'eventually'"),
    *(('x1 = "x2"', f'{key} = "x2"', 'write x1 = "..."') for key in ("x1'", "dx1/dt", "dx1", "x1_dot", '"x1\'"')),
    ('x1 = "x2"', "x1'' = \"x2\"", "first derivatives only"),
    ("[0, 1]", "[-1 0 1]", "Write [-1, 0, 1]."),
    ("[0, 1]", "[-1; 0; 1]", "Write [-1, 0, 1]."),
    ("[0, 1]", '"[-1 0 1]"', "Write [-1, 0, 1]."),
    ("[0, 1]", "[0 0,5 1]", "decimals with a point"),
    ("[0, 1]", "-1:0.1:1", "{ from = -1, to = 1, count = 21 }"),
    ("[0, 1]", "linspace(0, 2, 5)", "{ from = 0, to = 2, count = 5 }"),
    ("[0, 1]", "{ from = 0, to = 0,5, count = 3 }", "0.5"),
    ("[goal]", "[linear]\nA = [0 1; -1 0]\n[goal]", "Write [[0, 1], [-1, 0]]."),
    ("[goal]", "[disturbance]\nx1 = [-0.1, 0.3]\n[goal]", "Add 0.1 to the rate of x1, and write x1 = 0.2."),
]


@pytest.mark.parametrize(("old", "new", "rewrite"), REWRITES)
def test_a_foreign_form_gets_its_true_rewrite(old, new, rewrite, spring):
    with pytest.raises(jaxsl.InputError) as error:
        spring(old, new)
    assert rewrite in str(error.value)

"""Coefficients and boundary values as numbers, formulas and arrays in files."""

import math
import tomllib
from pathlib import Path
from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st
from support import SELF, WORLD, square

from fem_inverse import InputError, SourceProblem
from fem_inverse.cli import site_values as convert
from fem_inverse.cli.case import paths_in, read_case, written
from fem_inverse.cli.commands import COMMANDS
from fem_inverse.cli.job import Job
from fem_inverse.cli.main import _attach_negative_values
from fem_inverse.cli.settings import FileArray, by_group, complaint
from fem_inverse.cli.values import Values
from fem_inverse.core.formula import FUNCTIONS, parse
from fem_inverse.fem.compiling import cache_folder
from fem_inverse.fem.domain import Domain, Group
from fem_inverse.fem.formulas import at_points
from fem_inverse.fem.spaces import cell_values, coefficient


def halves(cells=4, comm=WORLD):
    mesh = square(cells, comm)
    sides = {"left": lambda x: x[0] < 0.501, "right": lambda x: x[0] > 0.499}
    return Domain(mesh, [Group(name, None, 2, dolfinx.mesh.locate_entities(mesh, 2, at)) for name, at in sides.items()])


def values_on(site, said=None, **options):
    return Values(SimpleNamespace(settings={}, announce=([] if said is None else said).append), site, **options)


def middles(domain):
    mesh, size = domain.mesh, domain.dimension
    cells = np.arange(mesh.topology.index_map(size).size_local, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(mesh, size, cells).T[:size]


def test_texts_convert_and_come_back_from_a_case_file():
    flow, odd = Path("flow.vtu"), Path("/run=2/a, b.vtu")
    for converter, text, expected in [
        (convert.scalar_value, "−1e-3", {"*": -1e-3}),
        (convert.scalar_value, "-2^2 + 2**3^0 / 4", {"*": -3.5}),
        (convert.positive_value, "sand=1/331", {"sand": 1 / 331}),
        (convert.scalar_value, "test 1:a=b=10-x", {"test 1:a=b": "10-x"}),
        (convert.vector_value, "1,-2", {"*": [1.0, -2.0]}),
        (convert.vector_value, "(-y, max(x,0))", {"*": ["-y", "max(x,0)"]}),
        (convert.vector_value, "(1+x)*(y),(2)", {"*": ["(1+x)*(y)", 2.0]}),
        (convert.diffusion_value, "2", {"*": 2.0}),
        (convert.diffusion_value, "0,0.2*y", {"*": [0.0, "0.2*y"]}),
        (convert.diffusion_value, "clay=2,-1,-1,1+x", {"clay": [2.0, -1.0, -1.0, "1+x"]}),
        (convert.robin_value, "river=0.1,10-x", {"river": [0.1, "10-x"]}),
        (convert.vector_value, "flow.vtu:vx,flow.vtu:v y", {"*": [FileArray(flow, "vx"), FileArray(flow, "v y")]}),
        (convert.scalar_value, "k.asc", {"*": FileArray(Path("k.asc"))}),
        (convert.scalar_value, r"C:\a.b\k.tif", {"*": FileArray(Path(r"C:\a.b\k.tif"))}),
        (convert.scalar_value, r"e:a=C:\k.msh:gmsh:k", {"e:a": FileArray(Path(r"C:\k.msh"), "gmsh:k")}),
        (convert.diffusion_value, f'"{odd}":"K (m/d), x"', {"*": FileArray(odd, "K (m/d), x")}),
    ]:
        found = by_group(converter)([text])
        assert repr(found) == repr(expected)
        assert by_group(converter)(tomllib.loads(tomli_w.dumps({"a": written(found, str)}))["a"]) == expected
    assert paths_in(found) == [odd]
    assert convert.boundary_values(["10-x", "top=3"]) == {"boundary": "10-x", "top": 3.0}
    assert _attach_negative_values(["--velocity", "-y,x", "--quiet", "-h"]) == ["--velocity=-y,x", "--quiet", "-h"]


def test_a_case_file_may_list_components_and_its_arrays_count_by_their_content(tmp_path):
    entries = {"command": "source", "mesh": "a.msh", "sensors": "a.csv", "velocity": ["-y", "x"], "out": "results"}
    (tmp_path / "case.toml").write_text(tomli_w.dumps(entries | {"diffusion": {"clay": [1, "k.asc"]}}))
    name, settings = read_case(tmp_path / "case.toml")
    assert settings["velocity"] == {"*": ["-y", "x"]}
    identities = []
    for content in "121":
        (tmp_path / "k.asc").write_text(content)
        identities.append(Job(COMMANDS[name], settings)._identity())
    assert identities[0] == identities[2] != identities[1]
    assert "k.asc" not in str(identities[0])


def test_bad_texts_get_the_place_and_a_remedy():
    for text, message in [
        ("0,5", "decimal point"),
        ("9^9^9", r"character 2 .* no finite"),
        ("1e999*x", "no finite"),
        ("(-8)^0.5", "no finite real"),
        ("x/(1-1)", "divides by zero"),
        ("1+2x", r"character 4 .* 2\*x"),
        ("log(x)", "ln for the natural"),
        ("sqr(x)", "did you mean sqrt"),
        ("exp(0,5*x)", "decimals with a point"),
        ("x>1", "step"),
        ("x²", r"x\^2"),
        ("(x+1", "at the end .* bracket"),
        ("__import__('os')", "character 1 "),
        ("(" * 400 + "x" + ")" * 400, "deep"),
        ("x+" * 400 + "x", "deep"),
        ("x" * 2000, "1000 characters"),
        ("nan", "not known"),
        (True, "a number"),
    ]:
        with pytest.raises(ValueError, match="a number") as caught:
            convert.scalar_value(text)
        with pytest.raises(ValueError, match=message):
            raise ValueError(complaint("--source", caught.value, text))


@given(st.lists(st.sampled_from(["x", "y", "2.", ".5", "3.", "+", "-", "*", "/", "**", "(", ")"]), max_size=9))
def test_a_formula_means_what_it_does_in_python(tokens):
    text = " ".join(["x", "-", *tokens, "y"])
    try:
        tree = parse(text)
    except InputError:
        return
    with np.errstate(all="ignore"):
        expected = eval(text, {"x": np.float64(0.7), "y": np.float64(1.3)})
    assert at_points(tree, "xy", np.array([0.7, 1.3])) == pytest.approx(expected, rel=1e-12, nan_ok=True)


@pytest.mark.parallel
def test_each_function_agrees_in_the_form_in_the_check_and_in_the_parser():
    domain = halves(2)
    texts = [f"{name}(x,t-y)" if name in ("min", "max", "hypot", "atan2") else f"{name}(x/t)" for name in FUNCTIONS]
    values = values_on(domain, in_time=True)
    values.clock.value = 1.25
    texts = [text.replace("/t", "/(1+t)") for text in texts]
    points, found = middles(domain).T, cell_values(domain.mesh, values.of("source", texts))
    for text, column in zip(texts, found.T, strict=True):
        name = text.partition("(")[0]
        exact = [FUNCTIONS[name](*((x, 1.25 - y) if "," in text else (x / 2.25,))) for x, y in points]
        assert column == pytest.approx(exact)
        assert at_points(parse(text), "xy", points, 1.25) == pytest.approx(exact)


@pytest.mark.parallel
def test_a_value_is_checked_only_where_it_applies():
    domain = halves()
    values, (x, _) = values_on(domain), middles(domain)
    mixed = values.by_region("diffusion", {"right": ["sqrt(x-0.5)", 2.0]}, 3.0, "diffusion")
    expected = [[math.sqrt(each - 0.5), 0, 0, 2] if each > 0.5 else [3, 0, 0, 3] for each in x]
    assert np.allclose(cell_values(domain.mesh, coefficient(domain, "a", mixed)), np.reshape(expected, (-1, 4)))
    plain = values.by_region("diffusion", {"left": [1.0, 2.0]}, 3.0, "diffusion")
    assert plain == {"*": [[3, 0], [0, 3]], "left": [[1, 0], [0, 2]]}
    assert values.of("velocity", ["ln(y/0.006)", "sin(x-0.3)/(x-0.3)"], kind="vector").ufl_shape == (2,)
    assert values.of("dirichlet", "ln(y)", "ymax").ufl_shape == ()
    for arguments, message in [
        (("dirichlet", "ln(y)", "xmax"), "no finite value at x = 1, y = 0;"),
        (("reaction", "sqrt(0.5-x)"), r"no finite value at x = 0\.500"),
        (("reaction", "1/(x-0.3)"), r"no finite value at x = 0\.3,"),
        (("reaction", "x*t"), "--time"),
        (("reaction", "z"), "write it in x, y"),
        (("velocity", ["x"], None, "vector"), "needs 2 components"),
        (("diffusion", "x-0.1", None, "diffusion"), "not positive at"),
        (("diffusion", [1.0, 2.0, 2.0, 1.0], None, "diffusion"), "not positive definite;"),
        (("diffusion", [1.0, 0.5, 0.0, 1.0], None, "diffusion"), "not symmetric"),
    ]:
        with pytest.raises(InputError, match=message):
            values.of(*arguments)
    with pytest.raises(InputError, match="t = 3"):
        values_on(domain, in_time=True, times=[1, 3]).of("flux", "sqrt(2-t)", "xmin")


@pytest.mark.slow
def test_formulas_give_the_exact_state_and_new_numbers_compile_nothing(monkeypatch, tmp_path):
    options = dolfinx.jit.get_options
    monkeypatch.setattr(
        dolfinx.jit,
        "get_options",
        lambda *given: options(*given) | {"cache_dir": tmp_path / "fem_inverse" if given else tmp_path},
    )
    counts = []
    for power, sign, slope in ((2, "+", 1), (0.5, "-", -0.25), (-1, "+", 0)):
        domain = halves(8, SELF)
        values = values_on(domain)
        state = f"1{sign}{abs(slope)}*x+y"
        physics = {
            "diffusion": values.diffusion("diffusion", [f"(1+x)^{power}", 3.0]),
            "velocity": values.of("velocity", [f"{slope}*y", "-x"], kind="vector"),
            "dirichlet": {"boundary": values.of("dirichlet", state, "boundary")},
        }
        with SourceProblem(domain, [[0.3, 0.6]], **physics) as model:
            reading = model(
                model.domain.vector(lambda x, p=power, s=slope: -s * p * (1 + x[0]) ** (p - 1) + s**2 * x[1] - x[0])
            )
        assert reading == pytest.approx(1.6 + 0.3 * slope, abs=1e-4)
        counts.append(len(list(cache_folder().iterdir())))
    assert counts[0] == counts[1] == counts[2] > 3

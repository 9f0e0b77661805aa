import json

import numpy as np
import pytest
import shapely

from epitools.spatial import Landscape
from epitools.spatial.elements import Elements

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AREA = 6371**2 * np.radians(1) * (np.sin(np.radians(51)) - np.sin(np.radians(50)))


@pytest.fixture
def load(tmp_path):
    def load(shapes):
        features = [{"type": "Feature", "geometry": shape.__geo_interface__} for shape in shapes]
        path = tmp_path / "districts.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8")
        return Landscape.from_geojson(path)

    return load


def districts(rng, error):
    """A square degree in twelve districts, each with its own faulty copy of its borders."""
    square = shapely.box(10, 50, 11, 51)
    seeds = shapely.MultiPoint(rng.uniform([10, 50], [11, 51], (12, 2)))
    for cell in shapely.voronoi_polygons(seeds, extend_to=square).geoms:
        corners = shapely.get_coordinates((cell & square).segmentize(rng.uniform(0.02, 0.05)))[:-1]
        inland = shapely.contains_xy(square.buffer(-1e-9), *corners.T)[:, None]
        yield shapely.Polygon(corners + inland * rng.uniform(-error, error, corners.shape))


@pytest.mark.parametrize("error", [1e-12, 1e-9, 1e-6, 1e-4, 1e-3])
def test_borders_that_disagree_leave_one_whole_region(load, error):
    land = load(districts(np.random.default_rng(1), error))
    assert land.outline.geom_type == "Polygon" and not land.outline.interiors
    mesh = land.mesh(500)
    assert 500 <= mesh.nvertices < 700
    assert Elements(land, mesh).areas.sum() == pytest.approx(AREA, rel=1e-3)


def test_lakes_and_straits_stay(load):
    shared_lake, pond = (
        shapely.Point(10.5, 50.5).buffer(0.02),
        shapely.Point(10.2, 50.5).buffer(1e-3),
    )
    west, east = shapely.box(10, 50, 10.5, 51), shapely.box(10.5, 50, 11, 51)
    island = shapely.box(11.002, 50, 11.1, 51)
    land = load([west - shared_lake - pond, east - shared_lake, island])
    assert sorted(len(part.interiors) for part in land.outline.geoms) == [0, 2]


def test_a_tiny_loop_in_a_border_is_mended(load):
    loop = [(11, 51), (10.5, 51), (10.501, 51.001), (10.501, 50.999), (10.499, 51.0001), (10, 51)]
    district = shapely.Polygon([(10, 50), (11, 50), *loop])
    assert not district.is_valid
    assert load([district]).outline.area == pytest.approx(AREA, rel=1e-3)


def test_slivers_in_a_given_shape_are_left_out_of_the_mesh_with_a_warning():
    land = Landscape(shapely.union_all(list(districts(np.random.default_rng(1), 1e-9))))
    with pytest.warns(UserWarning, match="slits"):
        mesh = land.mesh(500)
    assert mesh.nvertices < 700
    assert Elements(land, mesh).areas.sum() == pytest.approx(1, rel=1e-3)

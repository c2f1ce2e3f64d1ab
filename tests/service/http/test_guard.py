import pytest

from tests.service.samples import recent

BODY = {"content": recent()[:2].write_csv()}


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://elsewhere.example"},
        {"Origin": "null"},
        {"Origin": "http://localhost:3000"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
        {"Host": "rebound.example", "Origin": "http://rebound.example", "Sec-Fetch-Site": "same-origin"},
        {"Host": "localhost.rebound.example"},
    ],
)
def test_other_sites_can_neither_read_nor_post(start, model, headers):
    service = start(model=model)
    for method, route in (
        ("GET", "/"),
        ("GET", "/api/v1/events"),
        ("OPTIONS", "/api/v1/rows"),
        ("POST", "/api/v1/rows"),
    ):
        answer = service.http.request(method, route, headers=headers, **BODY)
        assert answer.status_code == 403 and "access-control-allow-origin" not in answer.headers
    assert not service.registry.entities


def test_its_own_page_its_own_names_and_links_to_it_are_let_in(start, model):
    http = start(model=model, allow_host=["mtad.internal"], external_url="https://ops.example/mtad").http
    for headers in (
        {"Origin": "http://localhost", "Sec-Fetch-Site": "same-origin"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"},
        {"Host": "[::1]:8750"},
        {"Host": "mtad.internal:8750"},
        {"Host": "ops.example", "Origin": "https://ops.example"},
    ):
        answer = http.get("/api/v1/status", headers=headers)
        assert answer.status_code == 200 and answer.headers["x-frame-options"] == "DENY"


def test_a_token_guards_all_but_the_health_checks(start, model):
    http = start(model=model, token="sesame").http
    assert [http.get(route).status_code for route in ("/healthz", "/readyz", "/", "/metrics", "/absent")] == [
        200,
        200,
        401,
        401,
        401,
    ]
    for wrong in ("Bearer sesam", "Basic sesame", "Basic ===", "sesame", b"Bearer \xff"):
        assert http.post("/api/v1/rows", headers={"Authorization": wrong}, **BODY).status_code == 401
    assert http.post("/api/v1/rows", headers={"Authorization": "Bearer sesame"}, **BODY).status_code == 200
    assert http.get("/metrics", auth=("anyone", "sesame")).status_code == 200
    foreign = {"Origin": "https://elsewhere.example"}  # a browser adds a password that it knows by itself
    assert http.post("/api/v1/rows", auth=("anyone", "sesame"), headers=foreign, **BODY).status_code == 403

import optional_packages

FILES = {
    "test_whole_file": "import absent_framework.trainer",
    "test_some": """
        import pytest

        @pytest.fixture
        def framework():
            import absent_framework

        def test_in_a_fixture(framework): ...

        def test_behind_advice():
            try:
                import absent_framework
            except ImportError as error:
                raise ImportError("pip install it") from error

        def test_that_needs_nothing(): ...
        """,
    "test_faults": """
        def test_undeclared():
            import undeclared_package

        def test_missing_part_of_an_installed_package():
            import json.missing
        """,
}


def test_only_an_absent_optional_package_skips(pytester, monkeypatch):
    monkeypatch.setattr(optional_packages, "OPTIONAL", {"absent_framework", "json"})
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    pytester.makepyfile(**FILES)
    result = pytester.runpytest_inprocess("--tb=line", plugins=[optional_packages])
    result.assert_outcomes(passed=1, skipped=3, failed=2)

import pytest


@pytest.fixture(scope="class", params=["tuned", "plain"])
def either_loop(request):
    """The compiled engine runs its tuned loop, and then its plain one."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "plain":
            patch.setattr("bp_gym.sim.engine.HAS_PRIVATE_LAYER", False)
        yield


@pytest.fixture(params=["compiled", "plain", "reference"])
def engine(request, monkeypatch):
    """`plain` is the compiled engine on its plain loop."""
    if request.param == "plain":
        monkeypatch.setattr("bp_gym.sim.engine.HAS_PRIVATE_LAYER", False)
    return request.param.replace("plain", "compiled")

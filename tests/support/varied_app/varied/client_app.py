"""Device n, counted from 1, pulls the weights halfway to n, and holds 10 + n examples.

The run config picks one of several ClientApps, so that one set of agents serves every test.
The package has no __init__.py on purpose.
"""

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.client import mod as older_mods
from flwr.clientapp import ClientApp, mod
from varied import memory

MODS = {
    "": [],
    "fixed": [mod.fixedclipping_mod],
    "adaptive": [mod.adaptiveclipping_mod],
    "local": [mod.LocalDpMod(clipping_norm=1.0, sensitivity=1.0, epsilon=10.0, delta=0.1)],
    "older-fixed": [older_mods.fixedclipping_mod],
    "older-local": [older_mods.LocalDpMod(1.0, 1.0, 10.0, 0.1)],
}


def place_of(context):
    return context.node_config["partition-id"] + 1


def pulled(weights, place, mu=0.0):
    return weights + 0.5 * (place - weights) / (1 + mu)


def modern(mods):
    app = ClientApp()

    @app.lifespan()
    def lifespan(context):
        counts = context.state.setdefault("counts", ConfigRecord({"entered": 0, "left": 0}))
        counts["entered"] += 1
        yield
        counts["left"] += 1

    @app.train(mods=mods)
    def train(message, context):
        place = place_of(context)
        if place == context.run_config["failing-device"]:
            raise RuntimeError("no data")
        mu = message.content["config"].get("proximal-mu", 0.0)
        weights = pulled(message.content["arrays"].to_numpy_ndarrays()[0], place, mu)
        context.state["last"] = arrays = ArrayRecord([weights])
        memory.calls += 1
        metrics = MetricRecord({"num-examples": 10 + place})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

    @app.evaluate()
    def evaluate(message, context):
        place = place_of(context)
        metrics = dict.fromkeys(context.run_config["accuracy-names"].split(), place / 10)
        metrics |= {"num-examples": 10 + place, "eval_loss": 2.0}
        return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)

    @app.query("state")
    def state(message, context):
        about = {"place": place_of(context), "calls": memory.calls}
        about = ConfigRecord({**about, **message.content["config"], **context.state["counts"]})
        return Message(RecordDict({**context.state, "about": about}), reply_to=message)

    return app


class Client(NumPyClient):
    def __init__(self, place):
        self.place = place

    def get_parameters(self, config):
        return [memory.weights]

    def fit(self, parameters, config):
        memory.weights = pulled(parameters[0], self.place)
        return [memory.weights], 10 + self.place, {"train_loss": 1.0 + self.place}

    def evaluate(self, parameters, config):
        return 2.0, 10 + self.place, {"accuracy": self.place / 10}


def older(mods):
    def client_fn(context):
        return Client(place_of(context)).to_client()

    return ClientApp(client_fn=client_fn, mods=mods)


class Chooser(ClientApp):
    def __call__(self, message, context):
        make = {"modern": modern, "older": older}[context.run_config["client"]]
        return make(MODS[context.run_config["mod"]])(message, context)


app = Chooser()

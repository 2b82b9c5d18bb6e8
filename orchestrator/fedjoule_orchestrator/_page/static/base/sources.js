// Where the views come from: the orchestrator, or the data inside a report.
// `read` takes a run's id or name, or "" for the latest. It gives { view, runs, fleet, live }, in which
// a part that has not changed is the same object.

class Unreachable extends Error {}

class LiveSource {
  isLive = true;
  answerMilliseconds = 0;
  #state = { stamps: {} };

  async read(wanted) {
    const began = performance.now();
    const news = await this.#get("api/state", { run: wanted, ...this.#state.stamps });
    this.answerMilliseconds = performance.now() - began;
    news.fleet &&= news.fleet.map(([id, connected, source, present_watts, run_id]) => ({ id, connected, source: source || null, present_watts, run_id }));
    return (this.#state = { ...this.#state, ...news });
  }

  roundCount(view) {
    return view.summary.rounds_completed;
  }

  round(view, position) {
    return this.#get("api/round", { run: view.summary.run_id, round: position + 1 });
  }

  async #get(path, query) {
    try {
      const response = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(60000) });
      if (!response.ok) throw new Error(await response.text());
      return await response.json();
    } catch (error) {
      throw new Unreachable(error.message);
    }
  }
}

class ReportSource {
  isLive = false;

  static async unpack(base64) {
    const text = atob(base64);
    const packed = new Uint8Array(text.length).map((_, at) => text.charCodeAt(at));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
    const source = Object.assign(new ReportSource(), await new Response(stream).json());
    source.runs = source.views.map((view) => view.summary);
    return source;
  }

  read(wanted) {
    const by = (key) => this.views.filter((view) => view.summary[key] === wanted);
    const latest = (views) => views.sort((a, b) => b.summary.started_at.localeCompare(a.summary.started_at))[0];
    const view = wanted ? (by("run_id")[0] ?? latest(by("name"))) : this.views[0];
    return { view: view ?? null, runs: this.runs };
  }

  roundCount(view) {
    return view.timelines.length;
  }

  round(view, position) {
    return view.timelines[position];
  }
}

// Where the views come from: the orchestrator, or the data inside a report.
// `read` gives { view, runs, fleet, live }, in which a part that has not changed is the same object.

class Unreachable extends Error {}

class LiveSource {
  isLive = true;
  answerMilliseconds = 0;
  #state = { stamps: {} };

  async read(runId) {
    const began = performance.now();
    const news = await this.#get("api/state", { run: runId, ...this.#state.stamps });
    this.answerMilliseconds = performance.now() - began;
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
    const bytes = new Uint8Array(text.length).map((_, at) => text.charCodeAt(at));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
    const source = Object.assign(new ReportSource(), await new Response(stream).json());
    source.runs = source.views.map((view) => view.summary);
    return source;
  }

  read(runId) {
    const view = this.views.find((each) => each.summary.run_id === runId) ?? this.views[0] ?? null;
    return { view, runs: this.runs };
  }

  roundCount(view) {
    return view.timelines.length;
  }

  round(view, position) {
    return view.timelines[position];
  }
}

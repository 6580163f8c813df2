import type { Flags } from './flags.js';
import type { Traffic } from './replay.js';

/** The check looks at this many requests, which bounds its memory. */
const SAMPLE = 50_000;
const FEWEST = 10;
const NEARLY_ALL = 0.9;

/** Notices a trace whose keys hardly repeat, as when each line holds a time beside its key. */
export class Repeats {
  readonly #distinct = new Set<string>();
  #requests = 0;

  async *watch(traffic: Traffic): AsyncGenerator<string[]> {
    for await (const keys of traffic) {
      const sampled = keys.slice(0, SAMPLE - this.#requests);
      for (const key of sampled) this.#distinct.add(key);
      this.#requests += sampled.length;
      yield keys;
    }
  }

  /** What to tell the user, if nearly every key was new. */
  hint({ column, field }: Flags): string | undefined {
    const share = this.#distinct.size / this.#requests;
    if (this.#requests < FEWEST || share < NEARLY_ALL) return undefined;
    const [first = ''] = this.#distinct;
    const chosen = field !== undefined ? '--field' : column !== undefined ? '--column' : undefined;
    const example = JSON.stringify(first.length > 100 ? `${first.slice(0, 97)}...` : first);
    const finding = `Nearly every ${chosen ? 'key' : 'line'} is unique (${Math.floor(100 * share)}%), so a cache can save little. The first key is\n  ${example}`;
    if (chosen) return `${finding}\nIf that is not what is looked up, choose another ${chosen}.`;
    const fix = first.startsWith('{')
      ? '--field NAME, as in --field req.url'
      : "--column N or --column NAME (an access log's path is --column 7)";
    return `${finding}\nIf the key is only a part of each line, choose it with ${fix}.`;
  }
}

import type { EncodedResult, ResultCodec } from './result-codec.js';
import { copyResult, instancesIn, type ResultCopy } from './result-copy.js';

/**
 * A handler's result as it was returned, before an outer interceptor could change it. If its text
 * lacks something, such as what a `toJSON` leaves out, a copy of the result is kept beside it.
 */
export class ResultSnapshot {
  readonly #codec: ResultCodec;
  readonly #text: string;
  readonly #copy: ResultCopy | undefined;
  #instances: object[] = [];

  /** Undefined for a result that cannot be stored. */
  static take(result: unknown, codec: ResultCodec): ResultSnapshot | undefined {
    const encoded = result === undefined || result === null ? undefined : codec.encode(result);
    try {
      return encoded && new ResultSnapshot(result, encoded, codec);
    } catch {
      // What `toJSON` hides is nested too deeply to copy.
      return undefined;
    }
  }

  private constructor(result: unknown, { text, exact }: EncodedResult, codec: ResultCodec) {
    this.#codec = codec;
    this.#text = text;
    if (exact) return;
    this.#copy = copyResult(result);
    this.#instances = [...instancesIn(result)];
  }

  get hasCopy(): boolean {
    return this.#copy !== undefined;
  }

  /** A new copy of the result. Undefined if a part that copies share has been changed since. */
  restore(): unknown {
    return this.#isIntact() ? copyResult(this.#copy?.value).value : undefined;
  }

  /**
   * The text to store, given the body that the result became. If its instances are still in that
   * body, only their JSON counts, and what `toJSON` hides stays out of the store. If not, something
   * like a serializer has read them, and a hit must give it all that they held. `local` says that
   * no text can, so that only `restore` will do.
   */
  textFor(body: unknown): { text: string; local?: true } {
    const instances = this.#instances.splice(0);
    const sent = instances.length > 0 ? instancesIn(body) : undefined;
    if (instances.every((instance) => sent?.has(instance))) return { text: this.#text };
    const whole = this.#isIntact() ? this.#codec.encodeWhole(this.#copy?.value) : undefined;
    return whole === undefined ? { text: this.#text, local: true } : { text: whole };
  }

  #isIntact(): boolean {
    return !this.#copy?.sharesParts || this.#codec.encode(this.#copy.value)?.text === this.#text;
  }
}

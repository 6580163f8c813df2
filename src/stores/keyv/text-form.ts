import type { Keyv } from 'keyv';
import { asKeyv6 } from './shape.js';

const TEXT_MARK = '__tierkeep:text:1:';

/**
 * Keyv 5 compresses a value before it serializes it, and @keyv/compress-gzip takes only strings.
 * For such an adapter, any other value is serialized first and marked as such.
 */
export class TextForm {
  readonly #keyv: Keyv;
  #takesObjects: Promise<boolean> | undefined;

  static for(keyv: Keyv): TextForm | undefined {
    const needed = !asKeyv6(keyv) && keyv.compression && keyv.serialize && keyv.deserialize;
    return needed ? new TextForm(keyv) : undefined;
  }

  private constructor(keyv: Keyv) {
    this.#keyv = keyv;
  }

  async encode(value: unknown): Promise<unknown> {
    this.#takesObjects ??= this.#tryObject();
    const fits = typeof value === 'string' ? survives(value) : await this.#takesObjects;
    return fits ? value : TEXT_MARK + (await this.#keyv.serialize?.({ value }));
  }

  async decode(value: unknown): Promise<unknown> {
    if (typeof value !== 'string' || !value.startsWith(TEXT_MARK)) return value;
    return (await this.#keyv.deserialize?.(value.slice(TEXT_MARK.length)))?.value;
  }

  async #tryObject(): Promise<boolean> {
    try {
      const text = await this.#keyv.serializeData({ value: { probe: true } });
      return (await this.#keyv.deserializeData(text))?.value?.probe === true;
    } catch {
      return false;
    }
  }
}

/** The trip through UTF-8 loses lone surrogates and a leading byte order mark. */
function survives(text: string): boolean {
  return text.isWellFormed() && !text.startsWith('\ufeff') && !text.startsWith(TEXT_MARK);
}

import { EventEmitter } from 'node:events';

/** A Keyv adapter of a kind that the tier does not know, with batch methods and a switch to fail. */
export class FlakyAdapter extends EventEmitter {
  opts = {};
  rows = new Map();
  calls: string[] = [];
  /** `throw` rejects. `emit` announces the error and answers as if the key were absent. */
  fault: 'throw' | 'emit' | undefined;
  error = new Error('The store is down.');

  async get(key) {
    return this.#works('get') ? this.rows.get(key) : undefined;
  }

  async getMany(keys) {
    const works = this.#works('getMany');
    return keys.map((key) => (works ? this.rows.get(key) : undefined));
  }

  async set(key, value) {
    if (this.#works('set')) this.rows.set(key, value);
  }

  async setMany(entries) {
    if (this.#works('setMany')) for (const { key, value } of entries) this.rows.set(key, value);
  }

  async delete(key) {
    return this.#works('delete') && this.rows.delete(key);
  }

  async deleteMany(keys) {
    return this.#works('deleteMany') && keys.map((key) => this.rows.delete(key)).some(Boolean);
  }

  async clear() {
    if (this.#works('clear')) this.rows.clear();
  }

  async disconnect() {
    this.calls.push('disconnect');
  }

  /** Replaces the row of `key`, whatever prefix the Keyv gave it. */
  corrupt(key: string, text: string) {
    for (const stored of this.rows.keys()) if (stored.endsWith(key)) this.rows.set(stored, text);
  }

  #works(call: string) {
    this.calls.push(call);
    if (this.fault === 'throw') throw this.error;
    if (this.fault === 'emit') this.emit('error', this.error);
    return this.fault === undefined;
  }
}

import { types } from 'node:util';
import { reasonOf, show, ValueError } from '../../support/errors.js';
import type { ClassRegistry } from './classes.js';
import { BARE, BASE64_MARK, CLASS, COLON, type Note, VIEWS } from './notes.js';

const MAX_DEPTH = 500;
/** JSON repeats a shared part each time it is reached, so a small value can be huge as text. */
const MAX_PARTS = 5_000_000;
const MAX_CHARACTERS = 2 ** 28;

/** Objects whose content cannot be read, and that would otherwise be stored as `{}`. */
const SEALED = /^(Promise|Weak(Map|Set|Ref)|(Async)?Generator|.* Iterator|Symbol|BigInt)$/;

type Fields = Record<string, unknown>;

/** The value as data that `JSON.stringify` writes in Keyv's form, and a note of what that loses. */
export function flatten(
  value: unknown,
  root: string,
  classes: ClassRegistry,
): { data: unknown; note: Note | undefined } {
  const walk = new Flattening(classes);
  try {
    return { data: walk.visit(value), note: walk.note };
  } catch (cause) {
    const refused = cause instanceof Refusal;
    const problem = refused ? cause.message : `reading it threw ${show(reasonOf(cause))}`;
    throw new ValueError(
      'UNSTORABLE_VALUE',
      `${root}${describePath(walk.path)} cannot be stored: ${problem}.`,
      refused ? undefined : { cause },
    );
  }
}

class Refusal extends Error {}

/** One walk over a value. It copies only what it must change, so plain JSON comes back as it is. */
class Flattening {
  /** The note for the value that `visit` last returned. */
  note: Note | undefined;
  /** The keys that lead to the part in hand. A throw leaves them pointing at the culprit. */
  readonly path: (string | number)[] = [];
  readonly #ancestors: object[] = [];
  readonly #classes: ClassRegistry;
  #parts = 0;
  #characters = 0;

  constructor(classes: ClassRegistry) {
    this.#classes = classes;
  }

  visit(value: unknown): unknown {
    this.note = undefined;
    if (++this.#parts > MAX_PARTS) throw tooLarge(`${MAX_PARTS} parts`);
    switch (typeof value) {
      case 'string':
        this.#count(value.length);
        return value.charCodeAt(0) === COLON ? `:${value}` : value;
      case 'number':
        if (Object.is(value, -0)) return this.#noted('-0', 0);
        return Number.isFinite(value) ? value : this.#noted(String(value), null);
      case 'boolean':
        return value;
      case 'object':
        return value === null ? null : this.#enter(value);
      case 'bigint':
        return this.#noted('BigInt', this.visit(String(value)));
      case 'undefined':
        return this.#noted('undefined', undefined);
      default:
        throw new Refusal(`it is a ${typeof value}. Leave it out`);
    }
  }

  #enter(value: object): unknown {
    const ancestors = this.#ancestors;
    if (ancestors.includes(value)) throw new Refusal('it closes a cycle. Refer to it by an id');
    if (ancestors.push(value) > MAX_DEPTH) {
      throw new Refusal(`it is nested more than ${MAX_DEPTH} levels deep. Flatten the value`);
    }
    const data = this.#object(value);
    ancestors.pop();
    return data;
  }

  #object(value: object & { toJSON?: unknown }): unknown {
    const prototype = Object.getPrototypeOf(value);
    if (typeof value.toJSON !== 'function') {
      if (prototype === Object.prototype) return this.#fields(value as Fields);
      if (prototype === Array.prototype) return this.#items(value as unknown[]);
      if (prototype === null) return this.#noted(BARE, this.#fields(value as Fields));
    }
    const codec = this.#classes.byPrototype.get(prototype);
    if (codec !== undefined) return this.#instance(codec.name, codec.encode(value));
    if (Buffer.isBuffer(value)) return this.#bytes(value);
    if (types.isDate(value)) return this.#noted('Date', Date.prototype.toJSON.call(value));
    const json = typeof value.toJSON === 'function' ? value.toJSON() : value;
    return json === value ? this.#builtIn(value) : this.visit(json);
  }

  #builtIn(value: object): unknown {
    if (Array.isArray(value)) return this.#items(value, true);
    if (types.isMap(value)) return this.#noted('Map', this.#items([...value]));
    if (types.isSet(value)) return this.#noted('Set', this.#items([...value]));
    if (types.isRegExp(value)) {
      return this.#noted('RegExp', this.visit(`/${value.source}/${value.flags}`));
    }
    if (types.isAnyArrayBuffer(value)) {
      return this.#noted('ArrayBuffer', this.#bytes(Buffer.from(value)));
    }
    const tag = Object.prototype.toString.call(value).slice(8, -1);
    if (ArrayBuffer.isView(value) && VIEWS.has(tag)) {
      const { buffer, byteOffset, byteLength } = value;
      return this.#noted(tag, this.#bytes(Buffer.from(buffer, byteOffset, byteLength)));
    }
    if (SEALED.test(tag) || ArrayBuffer.isView(value) || types.isBoxedPrimitive(value)) {
      const fix = tag === 'Promise' ? 'Await it first' : 'Turn it into plain data first';
      throw new Refusal(`its type is ${tag}. ${fix}`);
    }
    // An instance loses the methods on its prototype, so those in its fields go the same way.
    const fields = Object.entries(value).filter(([, field]) => typeof field !== 'function');
    return this.#fields(Object.fromEntries(fields));
  }

  /** The note nests, because the class's data may have a type of its own. */
  #instance(name: string, encoded: unknown): unknown {
    const data = this.visit(encoded);
    this.note = this.note === undefined ? CLASS + name : [CLASS + name, { data: this.note }];
    return data;
  }

  #fields(object: Fields): Fields {
    let data = object;
    let notes: Record<string, Note> | undefined;
    for (const key of Object.keys(object)) {
      this.#count(key.length);
      this.path.push(key);
      const field = object[key];
      const flat = this.visit(field);
      this.path.pop();
      if (!Object.is(flat, field)) {
        if (data === object) data = { ...object };
        data[key] = flat;
      }
      if (this.note !== undefined) notes = withNote(notes, key, this.note);
    }
    this.note = notes && ['', notes];
    return data;
  }

  /** An array of another class is always copied, since JSON would call its `toJSON`. */
  #items(array: unknown[], copy = false): unknown[] {
    if (array.length > MAX_PARTS) throw tooLarge(`${MAX_PARTS} parts`);
    let data = copy ? [...array] : array;
    let notes: Record<string, Note> | undefined;
    for (let at = 0; at < array.length; at++) {
      this.path.push(at);
      const item = array[at];
      const flat = this.visit(item);
      this.path.pop();
      if (!Object.is(flat, item)) {
        if (data === array) data = [...array];
        data[at] = flat;
      }
      if (this.note !== undefined) notes = withNote(notes, at, this.note);
    }
    this.note = notes && ['', notes];
    return data;
  }

  #bytes(bytes: Buffer): string {
    this.#count((bytes.length * 4) / 3);
    return BASE64_MARK + bytes.toString('base64');
  }

  /** Gives `data` its type, and keeps the notes of its parts. */
  #noted<T>(type: string, data: T): T {
    this.note = typeof this.note === 'object' ? [type, this.note[1]] : type;
    return data;
  }

  #count(characters: number): void {
    this.#characters += characters;
    if (this.#characters > MAX_CHARACTERS) throw tooLarge(`${MAX_CHARACTERS} characters`);
  }
}

/** The notes have no prototype, so that `__proto__` is a key like any other. */
function withNote(
  notes: Record<string, Note> = Object.create(null),
  key: string | number,
  note: Note,
): Record<string, Note> {
  notes[key] = note;
  return notes;
}

function tooLarge(limit: string): Refusal {
  return new Refusal(
    `it takes the value past ${limit}, counting a shared part each time it appears. Split the value`,
  );
}

function describePath(path: readonly (string | number)[]): string {
  const steps = path.map((key) =>
    typeof key === 'string' && /^[a-z_$][\w$]{0,59}$/i.test(key) ? `.${key}` : `[${show(key)}]`,
  );
  if (steps.length > 12) steps.splice(8, steps.length - 12, '(...)');
  return steps.join('');
}

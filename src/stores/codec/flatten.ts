import { types } from 'node:util';
import { reasonOf, show, ValueError } from '../../support/errors.js';
import type { ClassRegistry } from './classes.js';
import { errorToData } from './errors.js';
import { COST, encodingAllowance, escapedLength, SMALL_WORK } from './heap.js';
import {
  hasContentElsewhere,
  isError,
  isHeadersOrParams,
  isUnreadable,
  tagOf,
} from './hidden-state.js';
import { BARE, BASE64_MARK, CLASS, COLON, NoteList, noteText, VIEWS } from './notes.js';

const MAX_DEPTH = 500;
/** JSON repeats a shared part each time it is reached, so a small value can be huge as text. */
const MAX_PARTS = 5_000_000;
const MAX_CHARACTERS = 2 ** 28;

type Fields = Record<string, unknown>;

/** The value as data for `JSON.stringify`, and the JSON of a note of what that loses. */
export function flatten(
  value: unknown,
  root: string,
  classes: ClassRegistry,
): { data: unknown; note: string | undefined } {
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
  /** The keys that lead to the part in hand. A throw leaves them pointing at the culprit. */
  readonly path: (string | number)[] = [];
  readonly #ancestors: object[] = [];
  readonly #classes: ClassRegistry;
  /** The type of the value that `visit` last returned, and the JSON of its parts' notes. */
  #type = '';
  #partNotes: string | undefined;
  #parts = 0;
  #characters = 0;
  /** An estimate of the heap that the text and the copies take. */
  #heapBytes = 0;

  constructor(classes: ClassRegistry) {
    this.#classes = classes;
  }

  /** The note for the value that `visit` last returned. */
  get note(): string | undefined {
    return noteText(this.#type, this.#partNotes);
  }

  visit(value: unknown): unknown {
    this.#type = '';
    this.#partNotes = undefined;
    if (++this.#parts > MAX_PARTS) throw tooLarge(`${MAX_PARTS} parts`);
    this.#reserve(typeof value === 'number' && value !== (value | 0) ? 20 : 4);
    switch (typeof value) {
      case 'string':
        this.#count(escapedLength(value));
        return value.charCodeAt(0) === COLON ? `:${value}` : value;
      case 'number':
        if (Object.is(value, -0)) return this.#noted('-0', 0);
        return Number.isFinite(value) ? value : this.#noted(String(value), null);
      case 'boolean':
        return value;
      case 'object':
        return value === null ? null : this.#enter(value);
      case 'bigint':
        return this.#noted('BigInt', this.#made(String(value)));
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
    if (types.isDate(value))
      return this.#noted('Date', this.#made(Date.prototype.toJSON.call(value)));
    const json = typeof value.toJSON === 'function' ? value.toJSON() : value;
    return json === value ? this.#builtIn(value) : this.visit(json);
  }

  #builtIn(value: object): unknown {
    if (Array.isArray(value)) return this.#items(value, true);
    if (types.isMap(value)) {
      this.#reserve(value.size * (COST.object + 3 * COST.field));
      return this.#noted('Map', this.#items([...value]));
    }
    if (types.isSet(value)) {
      this.#reserve(value.size * COST.field);
      return this.#noted('Set', this.#items([...value]));
    }
    if (types.isRegExp(value)) {
      return this.#noted('RegExp', this.visit(`/${value.source}/${value.flags}`));
    }
    if (types.isAnyArrayBuffer(value)) {
      return this.#noted('ArrayBuffer', this.#bytes(Buffer.from(value)));
    }
    const tag = tagOf(value);
    if (ArrayBuffer.isView(value) && VIEWS.has(tag)) {
      const { buffer, byteOffset, byteLength } = value;
      return this.#noted(tag, this.#bytes(Buffer.from(buffer, byteOffset, byteLength)));
    }
    if (isError(value)) return this.#noted('Error', this.#fields(errorToData(value)));
    if (isHeadersOrParams(value, tag)) return this.#noted(tag, this.#items([...value]));
    if (isUnreadable(value, tag) || ArrayBuffer.isView(value) || types.isBoxedPrimitive(value)) {
      const fix = tag === 'Promise' ? 'Await it first' : 'Read its content into plain data first';
      throw new Refusal(`its type is ${nameOf(value, tag)}. ${fix}`);
    }
    // An instance loses the methods on its prototype, so those in its fields go the same way.
    const fields = Object.entries(value).filter(([, field]) => typeof field !== 'function');
    if (fields.length === 0 && hasContentElsewhere(value)) {
      throw new Refusal(
        `its type is ${nameOf(value, tag)}, whose content is not in fields. Give it a toJSON, or list it in \`classes\` with an encode and a decode`,
      );
    }
    this.#reserve(COST.object + fields.length * COST.field);
    return this.#fields(Object.fromEntries(fields));
  }

  /** The note nests, because the class's data may have a type of its own. */
  #instance(name: string, encoded: unknown): unknown {
    const data = this.visit(encoded);
    const { note } = this;
    this.#partNotes = note && `{"data":${note}}`;
    return this.#noted(CLASS + name, data);
  }

  #fields(object: Fields): Fields {
    let data = object;
    let notes: NoteList | undefined;
    const keys = Object.keys(object);
    for (const key of keys) {
      this.#count(key.length);
      this.path.push(key);
      const field = object[key];
      const flat = this.visit(field);
      this.path.pop();
      if (!Object.is(flat, field)) {
        if (data === object) {
          this.#reserve(COST.object + keys.length * COST.field);
          data = { ...object };
        }
        data[key] = flat;
      }
      notes = this.#collectNote(notes, key);
    }
    return this.#withParts(notes, data);
  }

  /** An array of another class is always copied, since JSON would call its `toJSON`. */
  #items(array: unknown[], copy = false): unknown[] {
    if (array.length > MAX_PARTS) throw tooLarge(`${MAX_PARTS} parts`);
    let data = copy ? this.#copy(array) : array;
    let notes: NoteList | undefined;
    for (let at = 0; at < array.length; at++) {
      this.path.push(at);
      const item = array[at];
      const flat = this.visit(item);
      this.path.pop();
      if (!Object.is(flat, item)) {
        if (data === array) data = this.#copy(array);
        data[at] = flat;
      }
      notes = this.#collectNote(notes, at);
    }
    return this.#withParts(notes, data);
  }

  #copy(array: unknown[]): unknown[] {
    this.#reserve(COST.object + array.length * COST.field);
    return [...array];
  }

  /** Adds the note of the part just visited, if it has one. */
  #collectNote(notes: NoteList | undefined, key: string | number): NoteList | undefined {
    const { note } = this;
    if (note === undefined) return notes;
    // The notes of its own parts have been counted.
    this.#count(note.length - (this.#partNotes?.length ?? 0) + `${key}`.length + 4);
    const list = notes ?? new NoteList();
    list.add(key, note);
    return list;
  }

  #withParts<T>(notes: NoteList | undefined, data: T): T {
    this.#type = '';
    this.#partNotes = notes?.text();
    return data;
  }

  /** Visits text that this walk has made, and which therefore takes room besides the JSON. */
  #made(text: string | null): unknown {
    this.#reserve(COST.string + (text?.length ?? 0));
    return this.visit(text);
  }

  #bytes(bytes: Buffer): string {
    this.#count((bytes.length * 4) / 3);
    this.#reserve(COST.object + COST.string);
    return BASE64_MARK + bytes.toString('base64');
  }

  /** Gives `data` its type, and keeps the notes of its parts. */
  #noted<T>(type: string, data: T): T {
    this.#type = type;
    return data;
  }

  #count(characters: number): void {
    this.#characters += characters;
    if (this.#characters > MAX_CHARACTERS) throw tooLarge(`${MAX_CHARACTERS} characters`);
    this.#reserve(characters);
  }

  #reserve(bytes: number): void {
    this.#heapBytes += bytes;
    if (this.#heapBytes > SMALL_WORK && this.#heapBytes > encodingAllowance()) {
      throw tooLarge("the characters that this process's heap has room for");
    }
  }
}

function nameOf(value: object, tag: string): string {
  return (tag === 'Object' && value.constructor?.name) || tag;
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

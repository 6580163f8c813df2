import { createHash } from 'node:crypto';
import { types } from 'node:util';
import { ArgumentError, show } from './errors.js';

/** Longer text is replaced by its hash. */
const LONGEST_KEY = 128;
/** The same for one object inside an argument, so that shared parts cannot make the text explode. */
const LONGEST_PART = 1024;
const MAX_DEPTH = 200;

const PLAIN_TEXT = /^[!#-[\]-~]*$/;
/** All but printable ASCII, and of that the space, the quote and the backslash. */
const ESCAPED = /[^!#-[\]-~]/g;

/**
 * The key for a call: printable ASCII with no spaces, at most 128 characters, and the same in every
 * process. Two calls share a key only if their arguments are equal in type and content.
 *
 * Each type has a form that no other can produce, and strings are quoted, so the text could be read
 * back in only one way. Keys are stored, so a change of form makes every cached result a miss.
 */
export function argumentKey(args: readonly unknown[]): string {
  const only = args.length === 1 ? scalarText(args[0]) : undefined;
  const text = only ?? new Description().ofArguments(args);
  return text.length > LONGEST_KEY ? hashed(text) : text;
}

function scalarText(value: unknown): string | undefined {
  switch (typeof value) {
    case 'number':
      return Object.is(value, -0) ? '-0' : `${value}`;
    case 'string':
      return quoted(value);
    case 'bigint':
      return `${value}n`;
    case 'boolean':
    case 'undefined':
      return `${value}`;
    default:
      return value === null ? 'null' : undefined;
  }
}

function quoted(text: string): string {
  return `"${PLAIN_TEXT.test(text) ? text : text.replace(ESCAPED, escaped)}"`;
}

function escaped(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

function hashed(content: string | Uint8Array): string {
  return `#${createHash('sha256').update(content).digest('base64url')}`;
}

/** Fake timers put a subclass in the place of `Date`, and its dates may outlive it. */
function typeName(prototype: object): string | undefined {
  const name = prototype.constructor?.name;
  return prototype === Date.prototype || name === 'ClockDate' || name === 'MockDate'
    ? 'Date'
    : name;
}

class Description {
  /** The text of each object met so far, or undefined while we are inside it. */
  readonly #known = new Map<object, string | undefined>();
  #depth = 0;
  #position = 0;

  ofArguments(args: readonly unknown[]): string {
    const texts = Array.from(args, (argument, at) => {
      this.#position = at + 1;
      return this.#of(argument);
    });
    return texts.length === 0 ? '()' : texts.join(',');
  }

  #of(value: unknown): string {
    const scalar = scalarText(value);
    if (scalar !== undefined) return scalar;
    if (typeof value !== 'object' || value === null) throw this.#refuse(`a ${typeof value}`);
    const known = this.#known.get(value);
    if (known !== undefined) return known;
    if (this.#known.has(value)) throw this.#refuse('a cycle');
    if (++this.#depth > MAX_DEPTH) throw this.#refuse(`more than ${MAX_DEPTH} levels of nesting`);
    this.#known.set(value, undefined);
    const whole = this.#ofObject(value);
    const text = whole.length > LONGEST_PART ? hashed(whole) : whole;
    this.#known.set(value, text);
    this.#depth--;
    return text;
  }

  #ofObject(value: object): string {
    // By name, so that an object from another realm, such as a test runner's sandbox, is known too.
    const prototype = Object.getPrototypeOf(value);
    const type = prototype === null ? 'Object' : typeName(prototype);
    if (type === 'Object' && (prototype === null || Object.getPrototypeOf(prototype) === null)) {
      return this.#ofFields(value);
    }
    if (type === 'Array' && Array.isArray(value)) return this.#ofItems(value);
    if (types.isTypedArray(value) && (type === 'Buffer' || type === value[Symbol.toStringTag])) {
      return type + hashed(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
    }
    const content = this.#contentOf(value, type);
    if (content === undefined || Object.keys(value).length > 0) {
      throw this.#refuse(`an instance of ${show(type)}, which may have hidden state`);
    }
    return `${type}(${content})`;
  }

  /** Undefined for any other class: nothing shows whether it has private fields. */
  #contentOf(value: object, type: unknown): string | undefined {
    if (type === 'Date' && types.isDate(value)) return `${value.getTime()}`;
    if (type === 'RegExp' && types.isRegExp(value)) return quoted(`${value}`);
    if (type === 'ArrayBuffer' && types.isArrayBuffer(value)) return hashed(new Uint8Array(value));
    if (type === 'URL' || type === 'URLSearchParams') {
      return Reflect.get(value, Symbol.toStringTag) === type ? quoted(`${value}`) : undefined;
    }
    if (type === 'Set' && types.isSet(value)) {
      return Array.from(value, (item) => this.#of(item)).join(',');
    }
    if (type === 'Map' && types.isMap(value)) {
      return Array.from(value, ([key, item]) => `${this.#of(key)}=${this.#of(item)}`).join(',');
    }
    return undefined;
  }

  #ofFields(object: object): string {
    const keys = Object.keys(object).sort();
    if (Reflect.ownKeys(object).length !== keys.length) {
      throw this.#refuse('an object with hidden state in a symbol or non-enumerable property');
    }
    const fields = object as Record<string, unknown>;
    return `{${keys.map((key) => `${quoted(key)}=${this.#of(fields[key])}`).join(',')}}`;
  }

  #ofItems(array: unknown[]): string {
    // Named properties are listed after the indexes, so this finds them even beside holes.
    const keys = Object.keys(array);
    const last = array.length - 1;
    if (keys.length !== array.length || (last >= 0 && keys[last] !== `${last}`)) {
      throw this.#refuse('an array with holes or named properties');
    }
    return `[${array.map((item) => this.#of(item)).join(',')}]`;
  }

  #refuse(what: string): ArgumentError {
    return new ArgumentError(
      'INVALID_ARGUMENT',
      `Argument ${this.#position} cannot be made into a cache key: it is or holds ${what}. ` +
        'Give the `key` option a function that returns what identifies the call.',
    );
  }
}

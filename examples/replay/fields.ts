import { LONGEST_KEY, TraceError } from './key-choice.js';

/** One field of each line of JSON. A line without it gives ''. `path` may have dots. */
export async function* fieldOf(
  source: AsyncIterable<string[]>,
  name: string,
  path: string,
): AsyncGenerator<string[]> {
  let number = 0;
  const refusal = (problem: string) => new TraceError(`Line ${number} of ${name} ${problem}.`);
  const keyOf = (line: string): string[] => {
    number++;
    if (line.trim() === '') return [];
    const record = parsed(line);
    if (typeof record !== 'object' || record === null) {
      throw refusal(
        'is not a JSON object. --field reads one object a line; for a table use --column',
      );
    }
    const value = valueAt(record, path) ?? '';
    // JSON.parse rounds such a number, which would make two ids one key.
    if (Number.isInteger(value) && !Number.isSafeInteger(value)) {
      const quoted = line.replace(/"(?:[^"\\]|\\.)*"|(-?\d[\d.eE+-]*)/g, (all, digits) =>
        digits === undefined ? all : `"${digits}"`,
      );
      return [String(valueAt(parsed(quoted), path))];
    }
    const key = typeof value === 'string' ? value.trim().toWellFormed() : JSON.stringify(value);
    if (key.length <= LONGEST_KEY) return [key];
    throw refusal(`has a key of more than ${LONGEST_KEY} characters. Choose another --field`);
  };
  for await (const lines of source) yield lines.flatMap(keyOf);
}

function parsed(line: string): unknown {
  try {
    return JSON.parse(line.trim());
  } catch {
    return undefined;
  }
}

/** A name may hold dots itself, as `url.path` does in some logs. */
function valueAt(record: unknown, path: string): unknown {
  if (typeof record !== 'object' || record === null) return undefined;
  for (const [name, value] of Object.entries(record)) {
    if (name === path) return value;
    const inner = path.startsWith(`${name}.`) ? valueAt(value, path.slice(name.length + 1)) : null;
    if (inner !== null && inner !== undefined) return inner;
  }
  return undefined;
}

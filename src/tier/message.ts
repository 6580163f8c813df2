import type { KeyPattern } from './pattern.js';

/** What one process tells the others. It carries keys, never values. */
export interface Notice {
  /** Written or deleted. */
  readonly keys?: readonly string[] | undefined;
  /** Their leases were given up with nothing stored. Copies stay valid. */
  readonly released?: readonly string[] | undefined;
  readonly pattern?: KeyPattern | undefined;
  readonly clear?: boolean | undefined;
}

const VERSION = 1;
const FIELDS = ['v', 'from', 'keys', 'released', 'pattern', 'clear'];
/** A longer message is not parsed, and counts as unreadable. */
export const MAX_MESSAGE_LENGTH = 16 * 1024 * 1024;

/** How every message from `processId` starts, so that a process can skip its own without parsing. */
export function messageHead(processId: string): string {
  return `{"v":${VERSION},"from":${JSON.stringify(processId)}`;
}

export function encodeMessage(processId: string, notice: Notice): string {
  return JSON.stringify({ v: VERSION, from: processId, ...notice });
}

/** Undefined for anything that this version does not fully understand. */
export function decodeMessage(text: string): Notice | undefined {
  if (typeof text !== 'string' || text.length > MAX_MESSAGE_LENGTH) return undefined;
  let message: Record<string, unknown> | null;
  try {
    message = JSON.parse(text);
  } catch {
    return undefined;
  }
  if (message?.v !== VERSION || typeof message.from !== 'string') return undefined;
  if (!Object.keys(message).every((field) => FIELDS.includes(field))) return undefined;
  const { keys, released, pattern, clear } = message;
  if (!isTextList(keys) || !isTextList(released) || !isTextList(pattern)) return undefined;
  if (pattern?.length === 0 || (clear !== undefined && typeof clear !== 'boolean'))
    return undefined;
  return { keys, released, pattern, clear };
}

function isTextList(value: unknown): value is string[] | undefined {
  if (value === undefined) return true;
  return Array.isArray(value) && value.every((item) => typeof item === 'string');
}

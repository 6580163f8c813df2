import { inspect } from 'node:util';
import { toKey } from '../../tier/keys.js';
import type { Command } from './command.js';
import { EXIT } from './exit-codes.js';
import { type Inspection, inspectKey } from './inspect.js';
import { counted, durationOf, nameOf } from './output.js';
import { emptyNamespace } from './slips.js';

const LABEL_WIDTH = 14;
const STATES: Record<Inspection['state'], [exitCode: number, meaning: string]> = {
  fresh: [EXIT.ok, 'fresh'],
  stale: [EXIT.ok, 'stale: wrap may still serve it'],
  expired: [EXIT.noValue, "expired, by this machine's clock"],
  invalidated: [EXIT.noValue, 'invalidated by a tag: a read misses'],
  absent: [EXIT.noValue, 'absent'],
  unreadable: [EXIT.failed, 'unreadable: a read misses'],
};

export const get: Command = async ({ request, redis, output }) => {
  const found = await inspectKey(redis, toKey(request.operands[0], '', Infinity));
  const lines = output.json ? [] : rowsOf(found, request.namespace).flatMap(linesOf);
  output.print(found, lines);
  const slip = found.state === 'absent' && !output.json ? await emptyNamespace(redis) : undefined;
  if (slip?.isLikely) output.note(slip.message);
  return STATES[found.state][0];
};

type Row = [label: string, text: string | undefined];

function rowsOf(found: Inspection, namespace: string): Row[] {
  const { bytes, metadata, sliding, staleWindow, tags = [] } = found;
  return [
    ['Key', nameOf(found.key)],
    ['Namespace', nameOf(namespace)],
    ['State', STATES[found.state][1]],
    ['Problem', found.problem],
    ['Size', bytes === undefined ? undefined : counted(bytes, 'byte')],
    ['Time left', timeLeftOf(found)],
    ['Stale window', staleWindow === undefined ? undefined : windowOf(staleWindow)],
    ['Sliding', sliding && `a hit gives it ${durationOf(sliding.ttl)} again`],
    ...tags.map(
      ({ tag, holds }): Row => ['Tag', `${nameOf(tag)} (${holds ? 'holds' : 'invalidated'})`],
    ),
    ['Load', loadOf(found)],
    ['Metadata', metadata === undefined ? undefined : shown(metadata)],
    ['Value', 'value' in found ? shown(found.value) : undefined],
  ];
}

/** Further lines are indented, so that no stored text can pass for a row. */
function linesOf([label, text]: Row): string[] {
  return (
    text?.split('\n').map((line, at) => (at === 0 ? label : '').padEnd(LABEL_WIDTH) + line) ?? []
  );
}

function timeLeftOf({ expires, timeLeft }: Inspection): string | undefined {
  if (expires === undefined || timeLeft === undefined) return undefined;
  if (expires === null || timeLeft === null) return 'it never expires';
  // Null for a time past what a Date can hold.
  const date = new Date(expires).toJSON() ?? expires;
  return timeLeft === 0 ? `none, since ${date}` : `${durationOf(timeLeft)}, until ${date}`;
}

function loadOf({ loading, unconfirmed }: Inspection): string {
  if (unconfirmed) return 'under way, unless its process has died';
  return loading ? 'under way' : 'none';
}

function windowOf(ms: number | null): string {
  if (ms === null) return 'without end';
  return ms === 0 ? 'none' : `${durationOf(ms)} after it expires`;
}

function shown(value: unknown): string {
  return inspect(value, { depth: null, maxArrayLength: null, maxStringLength: null });
}

import { show } from '../../support/errors.js';
import { createEntry, type Entry, type Extras, type TagStamp } from '../../tier/entry.js';
import { type ClassRegistry, isPlainObject } from './classes.js';
import { flatten } from './flatten.js';
import { isPlainJson } from './plain.js';
import { revive } from './revive.js';

/** Raise it for any change that an earlier release would misread. See docs/storage-format.md. */
const VERSION = 1;
const ENVELOPE_FIELDS = ['value', 'expires', 'tierkeep'];

/** Keyv's `{value, expires}`, and a `tierkeep` field if the entry needs more. */
export function writeEnvelope(entry: Entry, classes: ClassRegistry): string {
  const { value, until, extras } = entry;
  const expires = entry.expires === Infinity ? undefined : entry.expires;
  // An envelope with no value already says undefined.
  const flat =
    value === undefined || isPlainJson(value) ? undefined : flatten(value, 'value', classes);
  const keyvPart = JSON.stringify({ value: flat ? flat.data : value, expires });
  if (flat?.note === undefined && until === undefined && extras === undefined) return keyvPart;

  const metadata =
    extras?.metadata === undefined ? undefined : flatten(extras.metadata, 'metadata', classes);
  // JSON leaves out what is undefined, and writes a time of Infinity as null.
  const plainFields = JSON.stringify({
    until,
    tags: extras?.tags,
    sliding: extras?.sliding,
    metadata: metadata?.data,
  });
  const beside =
    (flat?.note ? `,"types":${flat.note}` : '') +
    (plainFields === '{}' ? '' : `,${plainFields.slice(1, -1)}`) +
    (metadata?.note ? `,"metadataTypes":${metadata.note}` : '');
  if (beside === '') return keyvPart;
  const start = keyvPart === '{}' ? '{' : `${keyvPart.slice(0, -1)},`;
  return `${start}"tierkeep":{"v":${VERSION}${beside}}}`;
}

/** Reads parsed JSON as an entry. What it throws says why the JSON is not one. */
export function readEnvelope(envelope: unknown, classes: ClassRegistry): Entry {
  if (!isEnvelope(envelope)) throw new Error('it is not in the form { value, expires }');
  const expires = readTime(envelope.expires ?? null, 'expires');
  const beside = envelope.tierkeep;
  if (beside === undefined) return createEntry(revive(envelope.value, undefined, classes), expires);
  if (!isPlainObject(beside)) throw malformed('tierkeep');
  if (beside.v !== VERSION) {
    throw new Error(`its format version is ${show(beside.v)}, and this release reads ${VERSION}`);
  }
  return createEntry(
    revive(envelope.value, beside.types, classes),
    expires,
    beside.until === undefined ? expires : readTime(beside.until, 'until'),
    readExtras(beside, classes),
  );
}

/** Without this check, any other program's JSON object would read as a cached `undefined`. */
function isEnvelope(json: unknown): json is Record<string, unknown> {
  if (typeof json !== 'object' || json === null || Array.isArray(json)) return false;
  return 'value' in json || Object.keys(json).every((field) => ENVELOPE_FIELDS.includes(field));
}

function readExtras(beside: Record<string, unknown>, classes: ClassRegistry): Extras | undefined {
  const { tags, sliding } = beside;
  const metadata = revive(beside.metadata, beside.metadataTypes, classes);
  if (tags === undefined && sliding === undefined && metadata === undefined) return undefined;
  return {
    tags: tags === undefined ? undefined : readTags(tags),
    metadata,
    sliding: sliding === undefined ? undefined : readSliding(sliding),
  };
}

function readTags(tags: unknown): TagStamp[] {
  if (Array.isArray(tags) && tags.every(isStamp)) return tags;
  throw malformed('tags');
}

function isStamp(stamp: unknown): stamp is TagStamp {
  return Array.isArray(stamp) && stamp.length === 2 && stamp.every((s) => typeof s === 'string');
}

function readSliding(sliding: unknown): Extras['sliding'] {
  if (!isPlainObject(sliding)) throw malformed('sliding');
  return { ttl: readTime(sliding.ttl, 'sliding'), limit: readTime(sliding.limit, 'sliding') };
}

function readTime(time: unknown, field: string): number {
  if (time === null) return Infinity;
  if (typeof time === 'number' && Number.isFinite(time)) return time;
  throw malformed(field);
}

function malformed(field: string): Error {
  return new Error(`its "${field}" field is malformed`);
}

import { bareReply, MAX_BODY_BYTES, type Protocol, type Reply } from './protocol.js';

const MAX_LINE_BYTES = 8192;
const CR = 0x0d;
const LF = 0x0a;
const CAPITAL_A = 0x41;
const CAPITAL_Z = 0x5a;

/** memcached's text protocol, in its meta commands. */
export const meta: Protocol = {
  // Older servers know `mn` and `mg` but have another `ms`, so the test is a write that must be
  // refused. It is longer than the header that a binary server waits for.
  greeting: (_, key) => `ms ${key} 1 C1 T1 c\r\n?\r\n`,

  // 1.6.10 to 1.6.12 cannot delete by CAS. They give themselves away by echoing the number.
  accepts: ({ status, cas, text }) =>
    status === 'unmet' ? cas !== '1' : status === 'failed' && text.startsWith('out of memory'),

  encode({ type, key, cas, content }) {
    if (type === 'get') return `mg ${key} v c f\r\n`;
    const condition = type === 'add' ? ' ME' : cas === undefined ? '' : ` C${cas}`;
    if (content === undefined) return `md ${key}${condition}\r\n`;
    const { text, bytes, flags, expiry } = content;
    return `ms ${key} ${bytes} T${expiry} F${flags} c${condition}\r\n${text}\r\n`;
  },

  decode(bytes, at) {
    const first = bytes[at] as number;
    if (first < CAPITAL_A || first > CAPITAL_Z) return bareReply('garbled', '', 0);
    const end = bytes.indexOf(LF, at);
    const size = (end < 0 ? bytes.length : end) + 1 - at;
    if (size > MAX_LINE_BYTES) return bareReply('garbled', '', 0);
    if (end < 0) return size;

    const line = bytes.toString('latin1', at, end - 1);
    const words = line.split(' ');
    switch (words[0]) {
      case 'VA': {
        const length = Number(words[1]);
        if (!Number.isInteger(length) || length < 0 || length > MAX_BODY_BYTES) break;
        const whole = size + length + 2;
        if (at + whole > bytes.length) return whole;
        if (bytes[at + whole - 2] !== CR || bytes[at + whole - 1] !== LF) break;
        return flagged('ok', words, bytes.toString('utf8', end + 1, end + 1 + length), whole);
      }
      // `OK` is from a server before 1.6.18 that was started with `-o meta_response_old`.
      case 'HD':
      case 'OK':
        return flagged('ok', words, '', size);
      case 'EN':
      case 'NF':
      case 'NS':
      case 'EX':
        return flagged('unmet', words, '', size);
      case 'SERVER_ERROR': {
        const reason = words.slice(1).join(' ');
        return bareReply(reason.includes('too large') ? 'tooLarge' : 'failed', reason, size);
      }
    }
    // After `ERROR` or `CLIENT_ERROR` a server may answer a request's data too, as if it were another.
    return bareReply('garbled', line, size);
  },
};

function flagged(
  status: Reply['status'],
  words: readonly string[],
  text: string,
  size: number,
): Reply {
  let cas = '0';
  let flags = 0;
  for (const word of words) {
    if (word[0] === 'c') cas = word.slice(1);
    else if (word[0] === 'f') flags = Number(word.slice(1));
  }
  return { status, id: undefined, text, cas, flags, size };
}

export interface Row {
  id: number;
  name: string;
  email: string;
  active: boolean;
  balance: number;
  roles: string[];
  address: { street: string; city: string; country: string };
  createdAt: string;
  about: string;
}

export const ROW_BYTES = 370;

/** A user's record, whose JSON is `ROW_BYTES` long. */
export function makeRow(id: number): Row {
  const row = {
    id,
    name: `User ${id}`,
    email: `user${id}@example.com`,
    active: id % 7 !== 0,
    balance: (id * 37) / 4,
    roles: ['reader', 'buyer'],
    address: { street: `${id % 200} Harbour Road`, city: 'Wellington', country: 'NZ' },
    createdAt: new Date(1.7e12 + id * 1000).toISOString(),
    about: '',
  };
  row.about = ''.padEnd(ROW_BYTES - JSON.stringify(row).length, 'Likes long walks. ');
  // As from a database driver: flat strings, which no contender has to join first.
  return JSON.parse(JSON.stringify(row));
}

export function makeRows(count: number): Row[] {
  return Array.from({ length: count }, (_, id) => makeRow(id));
}

// Loads rows from Postgres through `loader`. It uses a temporary table, and leaves nothing behind.
//
//   npm run build && DATABASE_URL=postgresql://localhost/postgres npx tsx examples/postgres/main.ts
import pg from 'pg';
import { createCache } from 'tierkeep';

interface Product {
  id: number;
  name: string;
  cents: number;
}

const connectionString = process.env.DATABASE_URL;
if (!connectionString) {
  console.error(
    'Set DATABASE_URL to a Postgres database, such as postgresql://localhost/postgres.',
  );
  process.exit(2);
}

const client = new pg.Client({ connectionString, connectionTimeoutMillis: 5000 });
await client.connect();
const cache = createCache();

const products = cache.loader(
  async (ids: number[]) => {
    console.log(`  query for ${ids.join(', ')}`);
    const text = 'SELECT id, name, cents FROM products WHERE id = ANY($1)';
    // The rows come in any order, and there are none for unknown ids.
    return (await client.query<Product>(text, [ids])).rows;
  },
  { name: 'product', ttl: '5m', negativeTtl: '30s', maxBatchSize: 100 },
);

/** Asks for each product by itself, as GraphQL resolvers or the parts of a page would. */
async function show(title: string, ids: number[]): Promise<void> {
  console.log(title);
  const found = await Promise.all(ids.map((id) => products.get(id)));
  const texts = found.map((row) => (row ? `${row.name} at ${row.cents}` : 'not found'));
  console.log(`  ${texts.join('; ')}`);
}

try {
  await client.query(`
    CREATE TEMPORARY TABLE products (id integer PRIMARY KEY, name text, cents integer);
    INSERT INTO products SELECT n, 'Product ' || n, n * 100 FROM generate_series(1, 100) AS n`);

  await show('Four calls become one query:', [3, 1, 3, 404]);
  await show('Only the miss is fetched. That 404 does not exist is cached too:', [1, 2, 404]);

  await client.query('UPDATE products SET cents = $1 WHERE id = $2', [50, 1]);
  await products.invalidate(1);
  await show('After an update, that row alone is fetched again:', [1, 2, 3]);
} finally {
  await cache.disconnect();
  await client.end();
}

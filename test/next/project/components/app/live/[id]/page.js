import { connection } from 'next/server';
import { Suspense } from 'react';
import { item } from '../../../item.js';

async function Item({ params }) {
  await connection();
  return <p>{await item((await params).id)}</p>;
}

export default function Live({ params }) {
  return (
    <Suspense fallback="Loading">
      <Item params={params} />
    </Suspense>
  );
}

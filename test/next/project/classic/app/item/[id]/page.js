import { read, show } from '../../../../origin.js';

export const generateStaticParams = () => [];

export default async function Item({ params }) {
  const { id } = await params;
  return <p>{show(await read(id, { cache: 'force-cache', next: { tags: [id] } }))}</p>;
}

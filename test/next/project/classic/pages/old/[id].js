import { read, show } from '../../../origin.js';

export const getStaticPaths = () => ({ paths: ['/old/early'], fallback: 'blocking' });

export async function getStaticProps({ params: { id } }) {
  if (id === 'none') return { notFound: true };
  if (id === 'moved') return { redirect: { destination: '/old/early', permanent: false } };
  return { props: { text: show(await read(id)) }, revalidate: 3600 };
}

export default function Old({ text }) {
  return <p>{text}</p>;
}

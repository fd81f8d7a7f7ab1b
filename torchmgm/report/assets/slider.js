// Show one of the pictures at a time, as the slider says.
const pictures = [...document.querySelectorAll("#groups figure")];
const slider = document.querySelector("#point");
function show() {
  pictures.forEach((picture, place) => picture.classList.toggle("hidden", place !== +slider.value));
  slider.setAttribute("aria-valuetext", pictures[slider.value].querySelector("figcaption").textContent);
}
slider.addEventListener("input", show);
show();
